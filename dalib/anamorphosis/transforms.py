"""The options `anamorphosis` and `bounds`, their maps, and the variables that have them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import scipy
from pydantic import Discriminator, Field, Tag, model_validator

from dalib.core.errors import InputError, UnsupportedError, quoted
from dalib.core.options import Options, one_of
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.kernels.moments import piecewise
from dalib.localization.geometry import Variables
from dalib.observations.operators import Operator

_CLIMATE_KNOTS = 201
_CLIP = "Set bounds.clip_background to move them to the bound."
_WIDEN = "Give log an offset, widen the bounds of logit, or use the 'empirical' transform."


class Bounds(Options):
    """The range of a variable. Analysis values beyond it are set to it, and counted."""

    lower: float | None = None
    upper: float | None = None

    clip_background: bool = False
    """Set background values beyond the range to it, in place of refusing them."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.range[0] >= self.range[1]:
            raise ValueError("lower must be below upper")
        return self

    @property
    def range(self) -> tuple[float, float]:
        lower = -np.inf if self.lower is None else self.lower
        return lower, np.inf if self.upper is None else self.upper


class Log(Options):
    """log(x + offset), for a positive variable."""

    name: Literal["log"] = "log"
    offset: float = 0.0


class Logit(Options):
    """The log of the odds between the two bounds, which the variable never reaches."""

    name: Literal["logit"] = "logit"


class Empirical(Options):
    """The map that takes a sample's quantiles to a Gaussian's, linear between and beyond them."""

    name: Literal["empirical"] = "empirical"

    climate: list[float] | None = Field(None, min_length=2)
    """A sample of the variable. By default each value's own members are its sample."""

    hermite: int | None = Field(None, ge=1, le=40)
    """Smooth the map with Hermite polynomials up to this degree."""

    climate_covariate: list[float] | None = None
    """Makes the map conditional: the covariate that goes with each value of `climate`."""

    covariate: str | None = None
    """The variable whose background mean is the covariate. By default the variable's own."""

    bins: int = Field(10, ge=1, le=1000)
    """The classes, of equal size, into which the covariate is cut."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.climate_covariate is None:
            if self.covariate is not None or self.bins != 10:
                raise ValueError("covariate and bins need climate_covariate")
        elif not len(self.climate or ()) == len(self.climate_covariate) >= 2 * self.bins:
            detail = "climate_covariate needs one value for each of climate, and two for each bin"
            raise ValueError(detail)
        return self


def _whole_or_by_variable(kind: Any, its_keys: set[str]) -> Any:
    def form(given: Any) -> str:
        is_keyed = isinstance(given, Mapping) and given and not its_keys & given.keys()
        if is_keyed and all(isinstance(item, str | Mapping | Options) for item in given.values()):
            return "(by variable)"
        return "(whole)"

    return Annotated[
        Annotated[kind, Tag("(whole)")] | Annotated[dict[str, kind], Tag("(by variable)")],
        Discriminator(form),
    ]


Transform = Log | Logit | Empirical
if TYPE_CHECKING:
    AnyAnamorphosis = Transform | dict[str, Transform]
    AnyBounds = Bounds | dict[str, Bounds]
else:
    AnyAnamorphosis = _whole_or_by_variable(one_of("transform", (Log, Logit, Empirical)), {"name"})
    AnyBounds = _whole_or_by_variable(Bounds, set(Bounds.model_fields))


@dataclass(frozen=True)
class Map:
    """Both functions take values and the positions, among this map's columns, that they are of."""

    forward: Callable[[Floats, Ints], Floats]
    inverse: Callable[[Floats, Ints], Floats]


def _hermite(ordered: Floats, degree: int, at: Floats) -> Floats:
    """The sample's step function (Bocquet et al., equation 41), cut off at a Hermite degree."""
    edges = scipy.special.ndtri(np.arange(1, ordered.shape[1]) / ordered.shape[1])
    points = np.concatenate([edges, at])
    basis = [np.ones_like(points), points]  # orthonormal under the Gaussian
    for q in range(1, degree):
        basis.append((points * basis[q] - q**0.5 * basis[q - 1]) / (q + 1) ** 0.5)
    H, jumps = np.array(basis), np.diff(ordered, axis=1) * scipy.stats.norm.pdf(edges)
    coefficients = jumps @ H[:-1, : len(edges)].T / np.sqrt(np.arange(1, degree + 1))
    smooth = ordered.mean(axis=1, keepdims=True) + coefficients @ H[1:, len(edges) :]
    return np.sort(smooth, axis=1)  # a polynomial can turn back in the tails


def _knots(samples: Floats, hermite: int | None) -> tuple[Floats, Floats, Floats]:
    """The knots in x and in z of each row of samples, and dx/dz beyond them."""
    x, size = np.sort(samples, axis=1), samples.shape[1]
    kept = np.unique(np.linspace(0, size - 1, min(size, _CLIMATE_KNOTS)).round().astype(int))
    slope = np.where(x[:, -1] > x[:, 0], x.std(axis=1), 1.0)
    if hermite is None:  # equal values share their middle rank
        ranks = scipy.stats.rankdata(x, axis=1)[:, kept]
        return x[:, kept], scipy.special.ndtri((ranks - 0.5) / size), slope
    z = scipy.special.ndtri((kept + 0.5) / size)
    return _hermite(x, hermite, z), np.tile(z, (len(x), 1)), slope


def _empirical(options: Empirical, members: Floats, covariate: Floats) -> Map:
    if options.climate is None:
        samples, table = members.T, np.arange(members.shape[1])
    elif options.climate_covariate is None:
        samples, table = np.array([options.climate]), np.zeros(members.shape[1], np.int64)
    else:
        order = np.argsort(options.climate_covariate, kind="stable")
        size = len(order) // options.bins
        starts = np.linspace(0, len(order) - size, options.bins).round().astype(int)
        samples = np.array(options.climate)[order[starts[:, None] + np.arange(size)]]
        edges = np.array(options.climate_covariate)[order[starts[1:]]]
        table = np.searchsorted(edges, covariate, side="right")
    x, z, slope = map(np.ascontiguousarray, _knots(samples, options.hermite))
    return Map(
        lambda values, at: piecewise(np.array(values, order="C"), table[at], x, z, 1 / slope),
        lambda values, at: piecewise(np.array(values, order="C"), table[at], z, x, slope),
    )


def domain(transform: Transform, bounds: tuple[float, float]) -> tuple[float, float]:
    """The open interval that a transform can take."""
    if isinstance(transform, Log):
        return -transform.offset, np.inf
    return bounds if isinstance(transform, Logit) else (-np.inf, np.inf)


def fit(
    transform: Transform, bounds: tuple[float, float], members: Floats, covariate: Floats
) -> Map:
    if isinstance(transform, Log):
        offset = transform.offset
        return Map(lambda x, _: np.log(x + offset), lambda z, _: np.exp(z) - offset)
    if isinstance(transform, Logit):
        lower, width = bounds[0], bounds[1] - bounds[0]
        return Map(
            lambda x, _: scipy.special.logit((x - lower) / width),
            lambda z, _: lower + width * scipy.special.expit(z),
        )
    return _empirical(transform, members, covariate)


@dataclass(frozen=True)
class BoundedVariable:
    """The bounds and the transform of one variable, or of the whole state."""

    name: str  # for messages
    variable: int | None  # its position in variable_names
    transform: Transform | None
    bounds: Bounds
    covariate: int | None  # the variable that picks a conditional transform's map

    def holds(self, labels: Ints | None, size: int) -> Mask:
        """Which of some values, whose variables these are, belong to it."""
        return np.ones(size, np.bool_) if labels is None else labels == self.variable

    def averaged_by(self, operator: Operator, labels: Ints | None, size: int) -> Mask:
        """The observations that are a value of this variable, or an average of some."""
        share = operator(self.holds(labels, size).astype(np.float64))
        return operator.averages & (np.abs(share - 1) < 1e-9)

    @property
    def is_conditional(self) -> bool:
        return isinstance(self.transform, Empirical) and bool(self.transform.climate_covariate)

    def inner_range(self, precision: np.dtype[Any]) -> tuple[float, float]:
        """The ends of what a background may hold, as numbers that survive rounding."""
        lower, upper = self.bounds.range
        if self.transform is not None:
            low, high = domain(self.transform, self.bounds.range)
            if np.isfinite(high):  # the transform divides by the width, which rounds too
                upper = min(upper, high - 4 * np.spacing(max(abs(high), high - low)))
            if np.isfinite(low):
                lower = max(lower, low + max(np.spacing(abs(low)), float(np.finfo(precision).tiny)))
        return rounded_towards(lower, precision, np.inf), rounded_towards(upper, precision, -np.inf)

    def checked(self, values: Array, positions: Ints, precision: np.dtype[Any]) -> Array:
        """A background's values (k, m), moved to their bounds where that was asked for."""
        lower, upper = self.bounds.range
        if self.bounds.clip_background:
            inside = (
                rounded_towards(lower, precision, np.inf),
                rounded_towards(upper, precision, -np.inf),
            )
            values = np.clip(values.astype(np.float64), *inside)
        # float32 cannot hold a bound such as 0.1 exactly, so its nearest value counts as on it.
        lowest = np.float64(min(lower, float(np.float32(lower))))
        highest = np.float64(max(upper, float(np.float32(upper))))
        outside = (values < lowest) | (values > highest)
        self._refuse(values, positions, outside, "beyond its bounds", _CLIP)
        if self.transform is not None:
            low, high = np.array(domain(self.transform, self.bounds.range))
            cause = f"where {self.transform.name} has no value"
            self._refuse(values, positions, (values <= low) | (values >= high), cause, _WIDEN)
        return values

    def clip(self, members: Floats, columns: Ints, precision: np.dtype[Any]) -> int:
        """Make these columns a valid background. Returns how many values were beyond the bounds."""
        values, (lower, upper) = members[:, columns], self.bounds.range
        members[:, columns] = np.clip(values, *self.inner_range(precision))
        return int(((values < lower) | (values > upper)).sum())

    def _refuse(
        self, values: Array, positions: Ints, outside: Mask, cause: str, way_out: str
    ) -> None:
        if outside.any():
            member, column = np.argwhere(outside)[0]
            raise InputError(
                f"Member {member} of {self.name} is {values[member, column]:.6g} at position "
                f"{positions[column]}, {cause}, as are {outside.sum() - 1} other values. {way_out}",
                field="background",
                code="out_of_bounds",
            )


Bounded = Sequence[tuple[BoundedVariable, Ints]]
"""Each variable with its columns, of which none is missing."""


def rounded_towards(value: float, precision: np.dtype[Any], towards: float) -> float:
    """The nearest number of that type on one side of a value."""
    near = precision.type(value)
    if float(near) < value < towards or float(near) > value > towards:
        near = np.nextafter(near, precision.type(towards))
    return float(near)


def bounds_table(bounded: Sequence[tuple[BoundedVariable, Ints | Mask]], count: int) -> Floats:
    """(2, count): the lower and upper bounds of some values, given each variable's."""
    table = np.tile([[-np.inf], [np.inf]], count)
    for each, columns in bounded:
        table[0, columns], table[1, columns] = each.bounds.range
    return table


def bounded_variables(
    anamorphosis: AnyAnamorphosis | None, bounds: AnyBounds | None, variables: Variables
) -> list[BoundedVariable]:
    for option, given in (("anamorphosis", anamorphosis), ("bounds", bounds)):
        for name in given if isinstance(given, dict) else ():
            variables.position(name, option)
    bounded = []
    for position, name in enumerate(variables.names or ("",)):
        transform = anamorphosis.get(name) if isinstance(anamorphosis, dict) else anamorphosis
        limits = bounds.get(name) if isinstance(bounds, dict) else bounds
        if transform is None and limits is None:
            continue
        limits = limits or Bounds()
        shown = f"the variable {quoted(name)}" if variables.names else "the background"
        if isinstance(transform, Logit) and not np.isfinite(limits.range).all():
            detail = f"The logit of {shown} needs bounds, lower and upper."
            raise UnsupportedError(detail, field="anamorphosis")
        variable = covariate = position if variables.names else None
        if isinstance(transform, Empirical) and transform.covariate is not None:
            covariate = variables.position(transform.covariate, "anamorphosis")
        bounded.append(BoundedVariable(shown, variable, transform, limits, covariate))
    return bounded


def check_covariates(bounded: list[BoundedVariable], labels: Ints | None) -> None:
    for each in bounded:
        if np.sum(labels == each.covariate) != np.sum(labels == each.variable):
            detail = f"The covariate of {each.name} must lie on the same grid."
            raise InputError(detail, field="anamorphosis")


def covariates(bounded: list[BoundedVariable], labels: Ints | None, mean: Floats) -> Floats:
    """The background mean of each value's covariate."""
    covariate = mean.copy()
    for each in bounded:
        if each.covariate != each.variable:
            covariate[labels == each.variable] = mean[labels == each.covariate]
    return covariate


class Anamorphosis:
    """The maps of some columns of an ensemble, of the state or of H(state)."""

    def __init__(self, bounded: Bounded, members: Array, covariate: Floats | None) -> None:
        self.maps = []
        for each, columns in bounded:
            if each.transform is not None and len(columns):
                sample = np.asarray(members[:, columns], np.float64)
                picker = np.zeros(len(columns)) if covariate is None else covariate[columns]
                self.maps.append((columns, fit(each.transform, each.bounds.range, sample, picker)))

    def forward(self, members: Array) -> Floats:
        transformed = np.array(members, np.float64, order="C")
        for columns, mapping in self.maps:
            every = np.arange(len(columns))
            transformed[:, columns] = mapping.forward(transformed[:, columns], every)
        return transformed

    def inverse_of(self, chosen: Ints, values: Floats) -> Floats:
        """The inverse for values (k, q) of just the `chosen` columns, which ascend."""
        originals = values.copy()
        for columns, mapping in self.maps:
            _, here, there = np.intersect1d(
                chosen, columns, assume_unique=True, return_indices=True
            )
            if len(here):
                originals[:, here] = mapping.inverse(values[:, here], there)
        return originals

    def inverse(self, members: Floats) -> None:
        """Transform members (k, m) back, in place."""
        for columns, mapping in self.maps:
            members[:, columns] = mapping.inverse(members[:, columns], np.arange(len(columns)))
