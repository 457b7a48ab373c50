"""A result as users get it, and as plots and files are made from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dalib.core.report import Diagnostics, Provenance

FIELDS = ("analysis_mean", "analysis_spread", "increment")  # the arrays shaped like a member


@dataclass(frozen=True, repr=False)
class Result:
    """Arrays with diagnostics. Each entry of `arrays` is also an attribute."""

    arrays: dict[str, Any]
    diagnostics: Any
    provenance: Any

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["arrays"][name]
        except KeyError:
            raise AttributeError(f"The result has no array {name!r}.") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.arrays]

    def __repr__(self) -> str:
        warnings = [warning["code"] for warning in self.diagnostics["warnings"]]
        return f"{type(self).__name__}(arrays={list(self.arrays)}, warnings={warnings})"


class Analysis(Result):
    """The result of an analysis.

    There are always `analysis`, shaped like the background; `analysis_mean`, `analysis_spread` and
    `increment`, shaped like a member; and `innovation`, `residual`, `obs_status` and `obs_dfs`, one
    value for each observation. Some methods and options add more.
    """

    diagnostics: "Diagnostics"
    provenance: "Provenance"


@dataclass(frozen=True)
class View:
    """Where the variables and observations of a request's files lie."""

    fields: list[dict[str, Any]]
    arrays: Mapping[str, Any]


@dataclass(frozen=True)
class Record:
    """A result as plots and files are made from it, whether it was stored or has just been computed."""

    document: dict[str, Any]
    arrays: Mapping[str, Any]
    inputs: Mapping[str, Any] = field(default_factory=dict)  # the request's arrays
    view: View | None = None
    reasons: Sequence[Any] = ()  # why observations were rejected: see `observations.table.Reason`
