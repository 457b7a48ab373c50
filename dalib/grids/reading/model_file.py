"""An ensemble's variables, and the means by which a convention says what they are."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Ints
from dalib.formats.raw import RawFile, decoded, dims_of, texts
from dalib.formats.times import HOURS, hours_of
from dalib.grids.field import (
    Accumulated,
    Formula,
    LevelScale,
    Quantity,
    Shifted,
    StoredVariable,
    Summed,
)
from dalib.grids.members import VariableMembers
from dalib.grids.reading.restart import Restart
from dalib.observations.table import LevelKind

Term = Quantity | str | float  # a str is the name of a variable
AT_SURFACE = "_at_surface"  # ends the name of a derived variable that has no levels
_MOMENT = re.compile(r"\s*(\d+)-(\d+)-(\d+)[_T ](\d+):(\d+):(\d+)")


@dataclass(frozen=True)
class Derivation:
    units: str
    parts: tuple[tuple[str, Quantity], ...]
    combine: Callable[..., Floats]
    source: str


@dataclass
class GridFile:
    raw: RawFile | None = None
    added: frozenset[str] = frozenset()  # its variables that stand among the members' own
    is_taken: bool = False  # by a convention that fits it to the members itself


def add_parts(*parts: Floats) -> Floats:
    return np.sum(parts, axis=0)


class ModelFile:
    """An ensemble's file as a `Convention` sees it.

    What is said here changes how the file is understood, and only `restart` what is written.
    `variables` are xarray Variables as they are stored, with `member_dim` on those that differ between
    members. A method that is given the name of an absent variable does nothing, unless it returns a
    value. A `term` is the name of a variable, a number, or the result of `formula`, `between` or `total`.
    """

    def __init__(
        self, raw: RawFile, member_dim: str, fills: tuple[float, ...], dropped: tuple[int, ...] = ()
    ) -> None:
        self.variables = {name: v.copy(deep=False) for name, v in raw.variables.items()}
        self.attrs, self.sizes, self.member_dim = raw.attrs, raw.sizes, member_dim
        self.positions: dict[str, tuple[str, str]] = {}
        self.triangles: dict[str, Ints] = {}
        self.scales: list[tuple[str, LevelKind, LevelScale]] = []
        self.masks: dict[str, Quantity] = {}
        self.derived: dict[str, Derivation] = {}
        self.problems: dict[tuple[str, str], str] = {}
        self.remarks: list[str] = []  # what a convention took for granted, for the result
        self.step_counters: list[str] = []  # which tell the time where nothing else does
        self.time_attrs: list[str] = []  # the global attributes that tell a member's time
        self.selected: dict[str, int] = {}
        self.areas: dict[str, Quantity] = {}
        self.shares: dict[str, Quantity | None] = {}
        self.restart = Restart()
        self.grid = GridFile()
        self.dropped = dropped  # the members that have failed and are left out
        self._stored: dict[str, StoredVariable] = {}
        self._fills = fills

    def only(self, names: Iterable[str], attrs: dict[str, Any]) -> "ModelFile":
        """Return a view of some variables. All else that is said of it is said of this file."""
        view = copy.copy(self)
        view.variables, view.attrs = {name: self.variables[name] for name in names}, attrs
        view.sizes = RawFile(view.variables).sizes
        return view

    def take_grid(self) -> RawFile | None:
        """Return the grid file as it is stored, for a convention that fits it to the members itself.

        Its variables then do not stand among `variables`, as they otherwise do.
        """
        for name in self.grid.added:
            self.variables.pop(name, None)
        self.grid.is_taken = True
        return self.grid.raw

    def has(self, *names: str) -> bool:
        """Whether all these variables are there."""
        return all(name in self.variables for name in names)

    def has_dim(self, pattern: str) -> bool:
        """Whether the name of any dimension matches this regular expression."""
        return any(re.fullmatch(pattern, dim) for dim in self.sizes)

    def first(self, *names: str) -> str:
        """The first of these variables that is there, or ""."""
        return next((name for name in names if name in self.variables), "")

    def on(self, *dims: str) -> list[str]:
        """The variables that have all these dimensions."""
        return [name for name, v in self.variables.items() if set(dims) <= set(v.dims)]

    def values(self, name: str) -> xr.Variable:
        """All of a variable in physical units, with NaN where it is masked."""
        return xr.Variable(self.variables[name].dims, decoded(self.variables[name], name))

    def first_member(self, name: str) -> xr.Variable:
        """A variable as it is stored, of the first member if they differ."""
        return self.variables[name].isel({self.member_dim: 0}, missing_dims="ignore")

    def each_member(self, name: str) -> Iterator[xr.Variable]:
        """A variable's physical values for each member in use, or once if they do not differ."""
        variable, dim = self.variables[name], self.member_dim
        for index in range(variable.sizes.get(dim, 1)):
            if index in self.dropped and dim in variable.dims:
                continue
            member = variable.isel({dim: index}, missing_dims="ignore")
            yield xr.Variable(member.dims, decoded(member, name))

    def add(self, name: str, values: xr.Variable | float, **attrs: Any) -> None:
        """Add a variable that follows from others, with these attributes."""
        variable = values if isinstance(values, xr.Variable) else xr.Variable((), values)
        self.variables[name] = xr.Variable(variable.dims, variable.values, attrs)
        self.sizes |= {str(dim): size for dim, size in variable.sizes.items()}
        self._stored.pop(name, None)

    def rename_dims(self, name: str, dims: Sequence[str]) -> None:
        """Name all of a variable's dimensions but that of the members. Do so before all else."""
        if (variable := self.variables.get(name)) is not None:
            new = iter(dims)
            variable.dims = tuple(
                dim if dim == self.member_dim else next(new) for dim in variable.dims
            )
            self.sizes |= {str(dim): size for dim, size in variable.sizes.items()}

    def select(self, dim: str, index: int) -> None:
        """Let H and the levels read one slice along `dim`, such as the current time level.

        All slices are analysed. The first call counts, and the option `select` comes before all.
        """
        self.selected.setdefault(dim, index)

    def sliced(self, variable: xr.Variable) -> xr.Variable:
        """Return a variable without the dimensions along which a slice is selected."""
        return variable.isel(self.selected, missing_dims="ignore") if self.selected else variable

    def mark(self, name: str, **attrs: Any) -> None:
        """Set CF attributes, or one of four more.

        `aliases` are other names for it, and `restarts_from` names the variables that are analysed
        whenever it is. `caution` is told to whoever observes it as stored, and `doubt` to whoever
        observes it by its meaning.
        """
        if name in self.variables:
            self.variables[name].attrs |= attrs

    def name_all(self, **standard_names: str) -> None:
        """Give variables their CF standard names, as in `name_all(T="air_temperature")`."""
        for name, standard_name in standard_names.items():
            self.mark(name, standard_name=standard_name)

    def place(
        self, lon: str, lat: str, names: Iterable[str] | None = None, radians: bool = False
    ) -> None:
        """Locate `names`, or all on their dimensions, at `lon` and `lat`. The first call counts."""
        if self.has(lon, lat):
            for name, role, side in ((lon, "longitude", "east"), (lat, "latitude", "north")):
                units = "radians" if radians else f"degrees_{side}"
                self.mark(name, standard_name=role, units=units)
            dims = {*self.variables[lon].dims, *self.variables[lat].dims} - {self.member_dim}
            there = self.on(*map(str, dims))
            for name in there if names is None else set(there).intersection(names):
                self.positions.setdefault(name, (lon, lat))

    def connect(self, dim: str, corners: str, first: int) -> None:
        """Join the nodes along `dim` into cells.

        The variable `corners` has a row or a column of nodes for each cell, numbered from `first`.
        """
        if corners not in self.variables or self.variables[corners].ndim != 2:
            return
        cells = np.nan_to_num(self.values(corners).values, nan=-1).astype(np.int64) - first
        cells = cells if cells.shape[1] <= max(len(cells), 4) and cells.shape[1] > 2 else cells.T
        fans = np.concatenate([cells[:, [0, i, i + 1]] for i in range(1, cells.shape[1] - 1)])
        self.triangles[dim] = fans[((fans >= 0) & (fans < self.sizes[dim])).all(axis=1)]

    def times(self, name: str, calendar: str = "proleptic_gregorian") -> None:
        """Read the times from a variable that has them as text, such as 2005-08-28_12:00:00."""
        if name not in self.variables:
            return
        variable, hours = self.variables[name], []
        for text in texts(variable):
            try:
                *day, hour, minute, second = map(int, _MOMENT.findall(text)[0])
                hours.append(hours_of((*day, 3600 * hour + 60 * minute + second), calendar))
            except (IndexError, ValueError):
                self.remarks.append(f"{quoted(name)} holds {quoted(text)}, which is no time.")
                return
        dims = dims_of(variable)
        values = xr.Variable(dims, np.reshape(hours, variable.shape[: len(dims)]))
        self.add(name, values, standard_name="time", units=HOURS, calendar=calendar)

    def term(self, term: Term) -> Quantity:
        """Make a quantity of a term. An absent variable is an error."""
        if isinstance(term, Quantity):
            return term
        if not isinstance(term, str):
            return StoredVariable.of(term)
        return self.stored(term)

    def stored(self, name: str) -> StoredVariable:
        """Make a quantity of a variable."""
        if name not in self.variables:
            raise InputError(f"The background has no variable {quoted(name)}.", field="background")
        variable = self.variables[name]
        is_axis = variable.dims == (name,) or bool(variable.attrs.keys() & {"axis", "positive"})
        is_data = variable.ndim > 1 or not is_axis
        masking = self._fills, is_data, self.dropped
        stored = StoredVariable(name, variable, self.member_dim, *masking, self.selected)
        return self._stored.setdefault(name, stored)

    def members(self, name: str) -> VariableMembers:
        """A variable of all members, to be read at some points."""
        return self.stored(name).members

    def formula(self, function: Callable[..., Any], *terms: Term) -> Quantity:
        """Make a term of a function of arrays, which is called for each member where it is needed.

        A term from a staggered grid is averaged onto the grid on which the formula is used.
        """
        return Formula(function, tuple(map(self.term, terms)))

    def between(self, term: Term, source: str, target: str) -> Quantity:
        """Move a term from the levels along `source` to the staggered ones along `target`."""
        size = self.sizes[source]
        offset = 0.5 if size > self.sizes[target] else -0.5
        return Shifted(self.term(term), source, size, target, offset)

    def total(self, term: Term, dim: str) -> Quantity:
        """Make a term of another's sum along `dim`, as over the categories of sea ice.

        The sum of a variable has the mask that it has so far, and H of that sum is linear.
        """

        def whole(stored: StoredVariable) -> Quantity:
            return replace(stored, selected={d: i for d, i in self.selected.items() if d != dim})

        name = term if isinstance(term, str) else ""
        if name in self.masks:
            term = self.formula(lambda v, wet: np.where(wet > 0, v, np.nan), name, self.masks[name])
        return Summed(self.term(term).with_terms(whole), dim, self.sizes[dim], name)

    def accumulated(self, term: Term, dim: str) -> Quantity:
        """Make a term of another's running sum along `dim`, as of the layers down to each one's base."""
        return Accumulated(self.term(term), dim)

    def levels(
        self, dim: str, kind: LevelKind, term: Term, source: str, floor: Term | None = None
    ) -> None:
        """Give the levels along `dim` in Pa or m, as "pressure", "altitude", "height" or "depth".

        `source` tells the user where they come from, and `floor` is the depth of the sea.
        """
        bottom = None if floor is None else self.term(floor)
        self.scales.append((dim, kind, LevelScale(self.term(term), source, floor=bottom)))

    def mask(self, wet: Term, names: Iterable[str]) -> None:
        """Where `wet` is 0, these variables are neither read nor changed. The first call counts."""
        for name in names:
            self.masks.setdefault(name, self.term(wet))

    def weigh(self, area: Term, names: Iterable[str]) -> None:
        """Give the cells' areas, in any units and 0 in a halo, for budgets. The first call counts."""
        for name in names:
            self.areas.setdefault(name, self.term(area))

    def share(self, dim: str, weight: Term | None) -> None:
        """Let H average the points along `dim` that have one position. None is an unknown weight."""
        self.shares[dim] = None if weight is None else self.term(weight)

    def derive(
        self,
        name: str,
        units: str,
        source: str,
        parts: dict[str, Term],
        combine: Callable[..., Floats] = add_parts,
    ) -> None:
        """Define a variable that can be observed, and is not stored.

        Each part is interpolated on the grid and levels of the variable that is its key. Their
        values at the observation are then added, or given to `combine`.
        """
        terms = tuple((like, self.term(term)) for like, term in parts.items())
        self.derived[name] = Derivation(units, terms, combine, source)

    def refuse(self, direction: str, names: Iterable[str], reason: str) -> None:
        """Say why the "horizontal" or "vertical" position of some variables is not to be trusted."""
        for name in names:
            self.problems.setdefault((name, direction), reason)
