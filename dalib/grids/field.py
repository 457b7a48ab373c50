"""The variables of a model's state with their coordinates, and formulas of those variables."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dalib.core.mapped import taken
from dalib.core.types import Array, Floats, Ints
from dalib.ensembles.prior import is_fill
from dalib.formats.raw import decoded, members_of
from dalib.grids.members import VariableMembers
from dalib.observations.table import LevelKind, Observations

if TYPE_CHECKING:
    from dalib.grids.projections import Projection

# Positions along each dimension, which broadcast; among the members one, or none for their mean.
Index = Mapping[str, Any]
TURNED = " (turned)"  # after the name of a component along a grid, it names the true component
SUBDOMAIN = "subdomain"  # the dimension along which a member's tiles are stacked


class Quantity:
    """Values on a model's grid that are computed only at the points where they are asked for."""

    @property
    def dims(self) -> frozenset[str]:
        """The dimensions that it varies along."""
        raise NotImplementedError

    def at(self, index: Index) -> Floats:
        raise NotImplementedError

    def with_terms(self, change: Callable[["StoredVariable"], "Quantity"]) -> "Quantity":
        """The quantity with something else in the place of each variable that it reads."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class StoredVariable(Quantity):
    """A variable of the file, or a plain number."""

    name: str
    variable: xr.Variable
    member_dim: str | None = None
    fills: tuple[float, ...] = ()  # beside those that its attributes declare
    may_hide_fills: bool = False  # such as -999, which only its values can show
    dropped: tuple[int, ...] = ()  # members that have failed, and so count as missing
    selected: Mapping[str, int] = field(default_factory=dict)  # the slices that `at` reads

    @classmethod
    def of(cls, values: Any, *dims: str) -> "StoredVariable":
        return cls("", xr.Variable(dims, np.asarray(values, np.float64)))

    @property
    def dims(self) -> frozenset[str]:
        long = frozenset(str(dim) for dim, size in self.variable.sizes.items() if size > 1)
        return long.difference(self.selected)

    def _physical(self, member: int, stored: Array, positions: Ints) -> Floats:
        dims = [str(axis) for axis in range(stored.ndim)]
        values = decoded(xr.Variable(dims, stored, self.variable.attrs), self.name)
        self.members.mask_fills(values, positions)
        is_missing = is_fill(values, self.fills) | (member in self.members.dropped)
        return np.where(is_missing, np.nan, values).astype(np.float64, copy=False)

    @cached_property
    def members(self) -> VariableMembers:
        """Each member's values, or just one array if the variable has no members."""
        variable, dim = self.variable, self.member_dim
        if dim is not None and dim in variable.dims:
            arrays, dropped = members_of(variable, dim), self.dropped
        else:
            arrays, dropped = [variable.data], ()
        members = VariableMembers.of(self.name, self._sizes, arrays, variable.attrs, dropped)
        return members.with_undeclared_fills(self.fills) if self.may_hide_fills else members

    @cached_property
    def _sizes(self) -> dict[str, int]:
        """The dimensions and lengths of one member."""
        return {str(dim): n for dim, n in self.variable.sizes.items() if dim != self.member_dim}

    @cached_property
    def _mean(self) -> "StoredVariable":
        """The mean of the members that have a value, since one may have failed."""
        total: Any = 0
        count: Any = 0
        positions = np.arange(self.members.size).reshape(tuple(self._sizes.values()))
        for member, stored in enumerate(self.members.members):
            values = self._physical(member, np.array(stored), positions)
            is_known = ~np.isnan(values)
            total, count = total + np.where(is_known, values, 0), count + is_known
        mean = total / np.where(count, count, np.nan)
        return StoredVariable(self.name, xr.Variable(self._sizes, mean), selected=self.selected)

    def at(self, index: Index) -> Floats:
        has_members = self.member_dim in self.dims
        if has_members and self.member_dim not in index:
            return self._mean.at(index)
        position: Any = 0
        index = {**index, **self.selected}
        for dim, size in self._sizes.items():
            position = position * size + (index[dim] if size > 1 else 0)
        member = index[str(self.member_dim)] if has_members else 0
        return self._physical(member, taken(self.members.members[member], position), position)

    def with_terms(self, change: Callable[["StoredVariable"], Quantity]) -> Quantity:
        return change(self)


@dataclass(frozen=True, eq=False)
class Formula(Quantity):
    function: Callable[..., Any]
    terms: tuple[Quantity, ...]

    @property
    def dims(self) -> frozenset[str]:
        return frozenset().union(*(term.dims for term in self.terms))

    def at(self, index: Index) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.function(*(term.at(index) for term in self.terms)), np.float64)

    def with_terms(self, change: Callable[[StoredVariable], Quantity]) -> Quantity:
        return replace(self, terms=tuple(term.with_terms(change) for term in self.terms))


def scaled(quantity: Quantity, factor: float, offset: float = 0) -> Quantity:
    is_same = (factor, offset) == (1, 0)
    return quantity if is_same else Formula(lambda values: values * factor + offset, (quantity,))


@dataclass(frozen=True, eq=False)
class Shifted(Quantity):
    """A quantity on other levels: level i of `target` lies at i + offset along `source`.

    With no target, there is one level. Beyond the ends, it goes on in a straight line.
    """

    quantity: Quantity
    source: str
    size: int
    target: str | None
    offset: float

    @property
    def dims(self) -> frozenset[str]:
        return self.quantity.dims - {self.source} | ({self.target} if self.target else set())

    def at(self, index: Index) -> Floats:
        level = (index[self.target] if self.target else 0) + self.offset
        lower = np.clip(np.floor(level), 0, max(self.size - 2, 0)).astype(np.int64)
        one, other = (self.quantity.at({**index, self.source: lower + step}) for step in (0, 1))
        return one + (level - lower) * (other - one)

    def with_terms(self, change: Callable[[StoredVariable], Quantity]) -> Quantity:
        return replace(self, quantity=self.quantity.with_terms(change))


@dataclass(frozen=True, eq=False)
class Summed(Quantity):
    """The sum of a quantity along a dimension."""

    quantity: Quantity
    dim: str
    size: int
    of: str = ""  # the quantity's name, if it is a variable as it is stored
    weights: Quantity | None = None  # with these, a masked term is left out

    @property
    def dims(self) -> frozenset[str]:
        return (self.quantity.dims | (self.weights or self.quantity).dims) - {self.dim}

    def at(self, index: Index) -> Floats:
        indices = ({**index, self.dim: i} for i in range(self.size))
        if self.weights is None:
            return np.asarray(sum(map(self.quantity.at, indices)))
        total = np.full((), np.nan)
        for term in (self.quantity.at(each) * self.weights.at(each) for each in indices):
            total = np.where(np.isnan(term), total, np.nan_to_num(total) + term)
        return total

    def with_terms(self, change: Callable[[StoredVariable], Quantity]) -> Quantity:
        return replace(self, quantity=self.quantity.with_terms(change))


@dataclass(frozen=True, eq=False)
class Accumulated(Quantity):
    """The sum of a quantity along a dimension, from its start up to and with each index."""

    quantity: Quantity
    dim: str

    @property
    def dims(self) -> frozenset[str]:
        return self.quantity.dims

    def at(self, index: Index) -> Floats:
        level = np.asarray(index[self.dim])
        above = [self.quantity.at({**index, self.dim: k}) for k in range(level.max(initial=0) + 1)]
        sums = np.cumsum(np.stack(above, axis=-1), axis=-1)
        shape = np.broadcast_shapes(level.shape, sums.shape[:-1])
        sums, level = np.broadcast_to(sums, (*shape, len(above))), np.broadcast_to(level, shape)
        return np.take_along_axis(sums, level[..., None], axis=-1)[..., 0]

    def with_terms(self, change: Callable[[StoredVariable], Quantity]) -> Quantity:
        return replace(self, quantity=self.quantity.with_terms(change))


@dataclass(frozen=True, eq=False)
class Moved(Quantity):
    """A variable on a staggered grid's nodes: at each, the mean of the two values beside it."""

    term: StoredVariable
    target: tuple[str, ...]
    beside: dict[str, Ints]  # for each dimension of the term's grid, (2, *the target's shape)

    @property
    def dims(self) -> frozenset[str]:
        return self.term.dims - self.beside.keys() | set(self.target)

    def at(self, index: Index) -> Floats:
        nodes = tuple(index[dim] for dim in self.target)
        one, other = (
            self.term.at({**index, **{dim: at[side][nodes] for dim, at in self.beside.items()}})
            for side in (0, 1)
        )
        return (np.fmin(one, other) + np.fmax(one, other)) / 2  # beside land, the one that is known


def thinned(values: Any) -> Any:
    """The values with length 1 along each axis on which they do not vary."""
    for axis in range(values.ndim):
        first = values.take([0], axis)
        if np.array_equal(values, np.broadcast_to(first, values.shape), equal_nan=True):
            values = first
    return values


@dataclass(frozen=True)
class Coordinate:
    values: Floats  # has the field's axes, with length 1 on those that it does not vary along
    units: str  # for time: the calendar, and the values are hours since 1970

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, length in enumerate(self.values.shape) if length > 1)


@dataclass(frozen=True)
class Mesh:
    """What a file says of a horizontal grid beside its nodes' positions."""

    names: tuple[str, ...] = ()  # of the coordinates, which tell one grid from another
    projection: "Projection | None" = None  # where longitude and latitude follow from x and y
    triangles: Ints | None = None  # (count, 3)
    period: float | None = None  # of x
    lacks_projection: bool = False  # x and y lie on the Earth, but the file does not say where


@dataclass(frozen=True)
class Gauges:
    """The ids along an axis of stations."""

    axis: int
    ids: list[str]


@dataclass(frozen=True)
class LevelScale:
    """The levels as one kind of coordinate, in Pa or m."""

    levels: Quantity
    source: str
    surface: Quantity | None = None  # the ground, or for depths the sea's surface
    floor: Quantity | None = None  # of the sea
    doubt: str = ""  # a warning for when it is used


@dataclass(frozen=True)
class Vertical:
    """A variable's levels, as each kind of coordinate that they can be measured in."""

    dim: str | None  # None for a single level
    scales: dict[LevelKind, LevelScale]
    kind: LevelKind | None = None  # what the coordinate `level` measures, if it is any of these
    level_factor: float = 1.0  # takes `level` to that scale
    is_numbered: bool = False  # whether `level` only counts
    is_at_surface: bool = False


@dataclass(frozen=True)
class Field:
    """One variable of a member: where it lies in the flat state, and its coordinates."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    start: int  # or -1 for a variable that is not in the state
    coordinates: dict[str, Coordinate]  # by role: lon, lat, x, y, level, time
    units: str = ""
    standard_name: str = ""
    # The rest is known only of a file's variable.
    values: Quantity | None = None
    member_dim: str = ""
    mesh: Mesh = Mesh()
    vertical: Vertical | None = None
    here: Callable[[Quantity], Quantity] = lambda quantity: quantity  # onto this field's nodes
    aliases: tuple[str, ...] = ()
    caution: str = ""  # for whoever observes it
    notes: dict[str, str] = field(default_factory=dict)  # how each direction was understood
    problems: dict[str, str] = field(default_factory=dict)  # or why it was not, and what would help
    gauges: Gauges | None = None
    ground: Mapping[str, Quantity] = field(default_factory=dict)  # see `reading.vertical.Ground`
    selected: Mapping[str, int] = field(default_factory=dict)  # the slices that H reads
    shares: Mapping[str, Quantity | None] = field(default_factory=dict)  # see `ModelFile.share`
    # A derived variable is no part of the state. Its parts are interpolated, and then combined.
    parts: tuple["Field", ...] = ()
    combine: Callable[..., Floats] | None = None
    stands_for: str = ""  # the stored variable that it only converts, whose options it takes
    # Or an operator computes it from `inputs`, which may be derived themselves.
    operator: Any = None  # its options
    inputs: tuple["Field", ...] = ()
    conversions: tuple[tuple[float, float], ...] = ()  # the scale and offset of each input
    reference: "Field | None" = None  # of an anomaly, if it is the same in all members
    is_column: bool = False  # it is of all levels, so an observation need state none
    is_difference: bool = False  # so a change of units does not move its origin

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def selection_start(self) -> int:
        """The position in the flattened field at which the selected slices begin."""
        index = [self.selected.get(dim, 0) for dim in self.dims]
        return int(np.ravel_multi_index(index, self.shape)) if self.selected else 0

    @property
    def horizontal(self) -> tuple[str, ...]:
        """The roles of its horizontal coordinates."""
        return ("lon", "lat") if {"lon", "lat"} <= self.coordinates.keys() else self.plane

    @property
    def plane(self) -> tuple[str, ...]:
        return tuple(role for role in ("x", "y") if role in self.coordinates)

    def axes_of(self, role: str) -> tuple[int, ...]:
        """The axes along which a coordinate varies: none if the field lacks it."""
        return self.coordinates[role].axes if role in self.coordinates else ()

    @property
    def level_axes(self) -> tuple[int, ...]:
        return self.axes_of("level")

    @property
    def scales(self) -> dict[LevelKind, LevelScale]:
        return self.vertical.scales if self.vertical else {}

    def answers_to(self, name: str) -> bool:
        names = (self.name, self.name.rpartition("/")[2], self.standard_name, *self.aliases)
        return name.lower() in map(str.lower, names)

    def index_of(self, flat: Ints) -> dict[str, Ints]:
        """Turn positions in the flattened field into an index for `Quantity.at`."""
        return dict(zip(self.dims, np.unravel_index(flat, self.shape or (1,)), strict=False))

    def compact(self, quantity: Quantity) -> Floats:
        """A quantity of the ensemble mean at all points, as an array that broadcasts to `shape`."""
        index = dict(zip(self.dims, np.indices(self.shape, sparse=True), strict=True))
        return np.asarray(self.here(quantity).at(index))


def sole_field(fields: Sequence[Field]) -> int | None:
    """The field that observations with no variable are of, if all others are single numbers."""
    stored = [i for i, other in enumerate(fields) if not other.parts]
    spatial = [i for i in stored if fields[i].size > 1 or fields[i].horizontal] or stored
    return spatial[0] if len(spatial) == 1 else None


def variables_of(observations: Observations, fields: Sequence[Field]) -> Array:
    """Each row's position in `fields`. If none names a variable, all are of the sole one."""
    sole = None if observations.has_variables else sole_field(fields)
    return observations.variable if sole is None else np.full(len(observations), sole)
