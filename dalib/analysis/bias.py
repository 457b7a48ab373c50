"""The option `bias`, and what a series carries of it. `debiasing` learns and subtracts it."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from dalib.core.options import Options
from dalib.core.report import BiasState

CONSTANT = "constant"


def _listed(given: Any) -> Any:
    """One name stands for a list of it, and a channel's number for its text."""
    names = [given] if isinstance(given, str | int) else () if given is None else given
    if not isinstance(names, list | tuple):
        return names
    return [str(name) if type(name) is int else name for name in names]


Names = Annotated[
    tuple[str, ...], BeforeValidator(_listed, json_schema_input_type=list[str] | str | None)
]


class BiasModel(Options):
    """The bias of one observed variable: for each group, a constant and a term for each predictor."""

    by: Names = ()
    """The column that names each row's group, or several. A row that names none is an anchor.

    By default all rows are one group, `all`.
    """

    predictors: Names = ()
    """The columns of numbers in which the bias is linear."""

    anchors: Names = ()
    """The groups that have no bias, or the names that tables give to such rows as their variable."""

    @model_validator(mode="after")
    def _has_distinct_terms(self) -> Self:
        terms = [name.strip().lower() for name in self.predictors]
        if CONSTANT in terms:
            raise ValueError(
                f"there is always a term {CONSTANT!r}, so leave it out of predictors. If a column "
                "has that name, rename it"
            )
        if len(set(terms)) < len(terms):
            raise ValueError("predictors names a column twice")
        return self


@dataclass(frozen=True)
class LearntBias:
    """`diagnostics.bias` and `diagnostics.bias_state`, each by the option's keys."""

    coefficients: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    states: dict[str, BiasState] = field(default_factory=dict)
