"""The result of an analysis."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dalib.diagnostics.fields import Diagnostics, Provenance


@dataclass(frozen=True, repr=False)
class Analysis:
    """Each entry of `arrays` is also an attribute.

    There are always `analysis`, shaped like the background; `analysis_mean`, `analysis_spread` and
    `increment`, shaped like a member; and `innovation`, `residual` and `obs_status`, one value for
    each observation. Some methods and options add more.
    """

    arrays: dict[str, Any]
    diagnostics: "Diagnostics"
    provenance: "Provenance"

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["arrays"][name]
        except KeyError:
            raise AttributeError(f"The result has no array {name!r}.") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.arrays]

    def __repr__(self) -> str:
        warnings = [warning["code"] for warning in self.diagnostics["warnings"]]
        return f"Analysis(arrays={list(self.arrays)}, warnings={warnings})"
