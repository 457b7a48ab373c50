"""An ensemble's variables, and the means by which a convention says what they are."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Ints
from dalib.formats.raw import RawFile, decoded, texts
from dalib.formats.tables.options import LevelKind
from dalib.formats.times import HOURS, hours_of
from dalib.grids.field import Scale
from dalib.grids.quantities import Formula, Quantity, Shifted, Stored

Term = Quantity | str | float  # a str is the name of a variable
AT_SURFACE = "_at_surface"  # ends the name of a derived variable that has no levels
_MOMENT = re.compile(r"\s*(\d+)-(\d+)-(\d+)[_T ](\d+):(\d+):(\d+)")


@dataclass(frozen=True)
class Derivation:
    units: str
    parts: tuple[tuple[str, Quantity], ...]
    combine: Callable[..., Floats]
    source: str


def _total(*parts: Floats) -> Floats:
    return np.sum(parts, axis=0)


class ModelFile:
    """What is said here changes how the file is understood, and never what is written.

    `variables` are xarray Variables as they are stored, with `member_dim` on those that differ
    between members. A method that is given the name of an absent variable does nothing, unless it
    returns a value.
    """

    def __init__(self, raw: RawFile, member_dim: str, fills: tuple[float, ...]) -> None:
        self.variables = {name: v.copy(deep=False) for name, v in raw.variables.items()}
        self.attrs, self.sizes, self.member_dim = raw.attrs, raw.sizes, member_dim
        self.positions: dict[str, tuple[str, str]] = {}
        self.triangles: dict[str, Ints] = {}
        self.scales: list[tuple[str, LevelKind, Scale]] = []
        self.masks: dict[str, Quantity] = {}
        self.derived: dict[str, Derivation] = {}
        self.problems: dict[tuple[str, str], str] = {}
        self.remarks: list[str] = []  # what a convention took for granted, for the result
        self._stored: dict[str, Stored] = {}
        self._fills = fills

    def has(self, *names: str) -> bool:
        return all(name in self.variables for name in names)

    def first(self, *names: str) -> str:
        """The first of these that is there, or ""."""
        return next((name for name in names if name in self.variables), "")

    def on(self, *dims: str) -> list[str]:
        """The variables that have all these dimensions."""
        return [name for name, v in self.variables.items() if set(dims) <= set(v.dims)]

    def values(self, name: str) -> xr.Variable:
        """All of a variable in physical units, with NaN where it is masked."""
        return xr.Variable(self.variables[name].dims, decoded(self.variables[name], name))

    def each_member(self, name: str) -> Iterator[xr.Variable]:
        """The same for one member at a time, or once if they do not differ."""
        variable, dim = self.variables[name], self.member_dim
        for index in range(variable.sizes.get(dim, 1)):
            member = variable.isel({dim: index}, missing_dims="ignore")
            yield xr.Variable(member.dims, decoded(member, name))

    def add(self, name: str, values: xr.Variable | float, **attrs: Any) -> None:
        """A variable that follows from others."""
        variable = values if isinstance(values, xr.Variable) else xr.Variable((), values)
        self.variables[name] = xr.Variable(variable.dims, variable.values, attrs)
        self._stored.pop(name, None)

    def mark(self, name: str, **attrs: Any) -> None:
        """Set CF attributes, or one of three more.

        `aliases` are other names for it, `caution` is told to whoever observes it, and
        `restarts_from` names the variable that must be analysed with it.
        """
        if name in self.variables:
            self.variables[name].attrs |= attrs

    def name_all(self, **standard_names: str) -> None:
        for name, standard_name in standard_names.items():
            self.mark(name, standard_name=standard_name)

    def place(
        self, lon: str, lat: str, names: Iterable[str] | None = None, radians: bool = False
    ) -> None:
        """The position of some variables, or of all on these dimensions. The first call counts."""
        if self.has(lon, lat):
            self.mark(
                lon, standard_name="longitude", units="radians" if radians else "degrees_east"
            )
            self.mark(
                lat, standard_name="latitude", units="radians" if radians else "degrees_north"
            )
            dims = {*self.variables[lon].dims, *self.variables[lat].dims} - {self.member_dim}
            there = self.on(*map(str, dims))
            for name in there if names is None else set(there).intersection(names):
                self.positions.setdefault(name, (lon, lat))

    def connect(self, dim: str, corners: str, first: int) -> None:
        """The cells among the nodes along `dim`, as rows or columns of their corners' numbers."""
        if corners not in self.variables or self.variables[corners].ndim != 2:
            return
        cells = np.nan_to_num(self.values(corners).values, nan=-1).astype(np.int64) - first
        cells = cells if cells.shape[1] <= max(len(cells), 4) and cells.shape[1] > 2 else cells.T
        fans = np.concatenate([cells[:, [0, i, i + 1]] for i in range(1, cells.shape[1] - 1)])
        self.triangles[dim] = fans[((fans >= 0) & (fans < self.sizes[dim])).all(axis=1)]

    def times(self, name: str, calendar: str = "proleptic_gregorian") -> None:
        """The times, from a variable that has them as text such as 2005-08-28_12:00:00."""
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
        dims = variable.dims[: variable.ndim - (variable.dtype == "S1")]
        values = xr.Variable(dims, np.reshape(hours, variable.shape[: len(dims)]))
        self.add(name, values, standard_name="time", units=HOURS, calendar=calendar)

    def term(self, term: Term) -> Quantity:
        if isinstance(term, Quantity):
            return term
        if not isinstance(term, str):
            return Stored.of(term)
        if term not in self.variables:
            raise InputError(f"The background has no variable {quoted(term)}.", field="background")
        stored = Stored(term, self.variables[term], self.member_dim, self._fills)
        return self._stored.setdefault(term, stored)

    def formula(self, function: Callable[..., Any], *terms: Term) -> Quantity:
        """A function of arrays, which is called for each member at the points that are needed.

        A term from a staggered grid is averaged onto the grid on which the formula is used.
        """
        return Formula(function, tuple(map(self.term, terms)))

    def between(self, term: Term, source: str, target: str) -> Quantity:
        """From layers to their interfaces or back: the mean of the two beside each."""
        size = self.sizes[source]
        return Shifted(
            self.term(term), source, size, target, 0.5 if size > self.sizes[target] else -0.5
        )

    def levels(
        self, dim: str, kind: LevelKind, term: Term, source: str, floor: Term | None = None
    ) -> None:
        """The levels along `dim` in Pa or m, as "pressure", "altitude", "height" or "depth".

        `source` tells the user where they come from, and `floor` is the depth of the sea.
        """
        scale = Scale(self.term(term), source, floor=None if floor is None else self.term(floor))
        self.scales.append((dim, kind, scale))

    def mask(self, wet: Term, names: Iterable[str]) -> None:
        """Where `wet` is 0, these variables are neither read nor changed. The first call counts."""
        for name in names:
            self.masks.setdefault(name, self.term(wet))

    def derive(
        self,
        name: str,
        units: str,
        source: str,
        parts: dict[str, Term],
        combine: Callable[..., Floats] = _total,
    ) -> None:
        """A variable that can be observed, and is not stored.

        Each part is interpolated on the grid and levels of the variable that is its key. Their
        values at the observation are then added, or given to `combine`.
        """
        terms = tuple((like, self.term(term)) for like, term in parts.items())
        self.derived[name] = Derivation(units, terms, combine, source)

    def refuse(self, direction: str, names: Iterable[str], reason: str) -> None:
        """Why the "horizontal" or "vertical" position of some variables is not to be trusted."""
        for name in names:
            self.problems.setdefault((name, direction), reason)
