"""The option `operators`: how an observed variable is computed from those of the background.

The work is done in `dalib/grids/operators/`, which is too slow to load for reading options.
"""

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, model_validator

from dalib.core.errors import InputError, UnsupportedError, quoted, unknown_name
from dalib.core.options import Options, name_of
from dalib.core.types import Floats

if TYPE_CHECKING:
    import pandas as pd


class BuiltIn(Options):
    name: str

    of: str
    """A variable of the background, or a derived one."""


class Sum(BuiltIn):
    """The sum of a variable along a dimension, such as layers or categories."""

    name: Literal["sum"] = "sum"

    over: str
    """The dimension."""

    weights: str | None = None
    """A variable of the members or the grid file, by which each term is multiplied."""


class Anomaly(BuiltIn):
    """A variable less a reference field, as an altimeter's sea level anomaly is."""

    name: Literal["anomaly"] = "anomaly"

    reference: str | None = None
    """A variable of the members or the grid file."""

    remove_mean: bool = False
    """Compare only the departures from the mean over the observations, on both sides."""

    @model_validator(mode="after")
    def _subtracts_something(self) -> Self:
        if self.reference is None and not self.remove_mean:
            raise ValueError("an anomaly needs a reference, or remove_mean")
        return self


class Kernel(BuiltIn):
    """The table's `offset`, plus the sum of its `weight_i` times a variable at its `level_i`."""

    name: Literal["kernel"] = "kernel"

    units: str | None = None
    """Those of the result, if the weights have units. By default those of the variable."""


class Operator(Options):
    """An observation operator of one's own, such as a radiative transfer code.

    A subclass gives its `name`, `reads` and `__call__`, and each field that it adds is an option.
    For a server or the command, list it under that name in the entry points `assimd.operators`.
    `dalib.analyse` and `dalib.observe` also take an instance.

    >>> class Warmest(Operator):
    ...     name: str = "warmest"
    ...     units = "K"
    ...     reads = {"air_temperature": "K"}
    ...
    ...     def __call__(self, columns, rows):
    ...         return columns["air_temperature"].max(axis=2)
    """

    name: str

    units: ClassVar[str] = ""
    """Those of its result, to which the observations are converted."""

    reads: ClassVar[Mapping[str, str]] = {}
    """The background's variables that it needs, each with the units to give it in, or "" for any.

    `pressure`, `altitude`, `height` and `depth` stand for the levels of the first that has any.
    """

    needs: ClassVar[Mapping[str, str]] = {}
    """The table's columns of numbers that it needs, each with its units likewise."""

    def __call__(self, columns: Mapping[str, Floats], rows: "pd.DataFrame") -> Floats:
        """Return what k members give (k, p) for p of the table's `rows`, or NaN where nothing.

        `columns` has each of `reads` at those rows: (k, p, levels), with the levels in the files'
        order and NaN where they are masked, or (k, p) for a variable without levels. It may be
        called several times, with other rows.
        """
        raise NotImplementedError


class Installed(BaseModel):
    """An operator of the entry point group `assimd.operators`, with its options."""

    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)
    name: str


_BUILT_IN: dict[str, type[BuiltIn]] = {name_of(kind): kind for kind in (Sum, Anomaly, Kernel)}


def _read(given: Any) -> Any:
    if isinstance(given, BuiltIn | Operator | Installed):
        return given
    given = {"name": given} if isinstance(given, str) else given
    if not isinstance(given, Mapping) or not isinstance(given.get("name"), str):
        raise ValueError(f"needs a name: {', '.join(_BUILT_IN)}, or that of an installed operator")
    return _BUILT_IN.get(given["name"], Installed).model_validate(given)


AnyOperator = Annotated[
    BuiltIn | Operator | Installed,
    PlainValidator(_read, json_schema_input_type=Sum | Anomaly | Kernel | Installed | str),
    PlainSerializer(lambda operator: operator.model_dump(mode="json")),
]


def loaded(operator: AnyOperator) -> BuiltIn | Operator:
    """Return it as its own class. Only a process that computes needs to have that installed."""
    if not isinstance(operator, Installed):
        return operator
    entries, name = entry_points(group="assimd.operators"), operator.name
    if name not in entries.names:
        detail = f"operators: {unknown_name('operator', name, [*_BUILT_IN, *entries.names])}"
        raise InputError(detail, field="operators", code="unknown_name")
    try:
        if not issubclass(kind := entries[name].load(), Operator):
            raise TypeError("it must be a subclass of dalib.Operator")
    except Exception as error:
        detail = f"The operator {quoted(name)} is installed, but cannot be loaded: {error!r}"
        raise UnsupportedError(detail, field="operators") from error
    try:
        return kind.parse(operator.model_dump())
    except InputError as error:
        raise error.within("operators") from None


def variables_read(operator: BuiltIn | Operator) -> list[str]:
    return list(operator.reads) if isinstance(operator, Operator) else [operator.of]
