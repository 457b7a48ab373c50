"""The several files of one member as one, such as an ocean's with its ice's, and the way back."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dalib.core.errors import InputError, quoted
from dalib.formats.raw import Component, RawFile, decoded
from dalib.formats.times import TimeAxis
from dalib.grids.reading.cf import data_names, role_of
from dalib.grids.reading.clocks import SAME_TIME, is_clock
from dalib.grids.reading.joining import Named, are_same
from dalib.grids.reading.subdomains import Domain, Index, tile_numbers

Kind = frozenset[str]  # the fields that a kind of file has
_REFERENCES = ("coordinates", "bounds", "grid_mapping", "formula_terms", "cell_measures")


@dataclass(frozen=True)
class Whole:
    """One or more files as one. `places` has, for each, its variables' names and indices in `raw`."""

    name: str
    raw: RawFile
    files: list[Named]
    places: list[dict[str, tuple[str, Index]]]

    def part(self, file: int, values: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
        """Return one file's share of new values. Its halo changes only where the whole has changed."""
        part = {}
        for key, (name, index) in self.places[file].items():
            if name in values:
                stored, new = self.files[file][1].variables[key], values[name].values
                if index:
                    is_changed = new[index] != decoded(self.raw.variables[name][index], name)
                    new = np.where(is_changed, new[index], decoded(stored, key))
                part[key] = xr.Variable(stored.dims, new, encoding={"is_piece": bool(index)})
        return part

    def differing_times(self) -> str | None:
        """Say which of its files are not of one time."""
        seen: dict[Hashable, tuple[str, float]] = {}
        for name, raw in self.files if len(self.files) > 1 else ():
            for clock, time in _times(raw).items():
                first_name, first = seen.setdefault(clock, (name, time))
                if abs(time - first) > (SAME_TIME if isinstance(clock, str) else 0):
                    return (
                        f"{quoted(first_name)} and {quoted(name)} belong to one member, but are valid "
                        "at different times. Check that its run has ended."
                    )
        return None


def _kind(raw: RawFile) -> Kind:
    return frozenset([name for name, v in raw.variables.items() if v.ndim > 1] or raw.variables)


def _times(raw: RawFile) -> dict[Hashable, float]:
    """Return the last time by calendar. One with no epoch compares only within its kind of file."""
    times: dict[Hashable, float] = {}
    for name, variable in raw.variables.items():
        if variable.size and is_clock(name, variable, ""):
            last, axis = np.fmax.reduce(decoded(variable, name), None), TimeAxis.of(variable.attrs)
            with suppress(InputError):
                hours = float(axis.to_hours(np.array([last], np.float64))[0] if axis else last)
                times[axis.calendar if axis else (_kind(raw), name)] = hours
    return times


def _clashes(raw: RawFile, earlier: RawFile) -> set[str]:
    """Return the dimensions and variables whose names mean something else in the earlier files."""
    sizes = earlier.sizes
    clashes = {dim for dim, size in raw.sizes.items() if sizes.get(dim, size) != size}
    shared = {name: v for name, v in raw.variables.items() if name in earlier.variables}
    for name, variable in shared.items():
        if not are_same(variable, earlier.variables[name]):
            is_position = role_of(name, variable)[0] in ("lon", "lat")
            clashes |= {name, *map(str, variable.dims[-2:] if is_position else ())}
    return clashes | {name for name, variable in shared.items() if clashes & set(variable.dims)}


def _renamed(raw: RawFile, names: Mapping[str, str]) -> dict[str, xr.Variable]:
    """Return the variables with other names for some of them and their dimensions."""
    variables = {}
    for name, variable in raw.variables.items():
        attrs = dict(variable.attrs)
        for key in attrs.keys() & _REFERENCES:
            attrs[key] = " ".join(
                names.get(word.lstrip("/"), word) for word in str(attrs[key]).split()
            )
        dims = [names.get(str(dim), dim) for dim in variable.dims]
        variables[names.get(name, name)] = xr.Variable(
            dims, variable.data, attrs, variable.encoding
        )
    return variables


def without_groups(raw: RawFile) -> RawFile:
    """In NetCDF a label would be a group, whose dimensions no variable outside it can have."""
    names = {name: name.replace("/", "_") for name in (*raw.variables, *raw.sizes)}
    return RawFile(_renamed(raw, names), raw.attrs)


def _merged(kinds: Mapping[str, RawFile]) -> tuple[RawFile, dict[str, dict[str, str]]]:
    """Return files of different kinds as one, and by kind the names that had to change.

    A name with two meanings gains its file's label, as in `ice/sst`. A coordinate keeps it in the first
    file, but a field keeps it in none, so that no table observes one of the two by chance.
    """
    fields: dict[str, xr.Variable] = {}
    ambiguous = set()
    for raw in kinds.values():
        for name in data_names(raw.variables):
            first = fields.setdefault(name, variable := raw.variables[name])
            if first is not variable and variable.ndim > 1 and not are_same(first, variable):
                ambiguous.add(name)
    whole, renames, components = RawFile({}), {}, []
    for label, raw in kinds.items():
        clashes = _clashes(raw, whole) | ambiguous
        names = renames[label] = {name: f"{label}/{name}" for name in clashes}
        variables = _renamed(raw, names)
        components.append(Component(set(variables), raw.attrs))
        for name, variable in variables.items():
            whole.variables.setdefault(name, variable)
        whole.attrs, whole.groups = raw.attrs | whole.attrs, raw.groups | whole.groups
    whole.components = tuple(components)
    return whole, renames


class Assembler:
    """It puts the files of one member after another together, each in the same way."""

    def __init__(self, are_grouped_by_user: bool) -> None:
        self._are_grouped_by_user = are_grouped_by_user
        self._labels: dict[Kind, str] = {}  # from the first member's files, and in their order

    def _by_kind(self, files: list[Named]) -> dict[str, list[int]]:
        kinds = [_kind(raw) for _, raw in files]
        for kind, (name, _) in zip(kinds, files, strict=True):
            stem = name.rpartition("/")[2].partition(".")[0] or "file"
            is_taken = stem in self._labels.values()
            self._labels.setdefault(kind, f"{stem}_{len(self._labels) + 1}" if is_taken else stem)
        order = sorted(range(len(files)), key=lambda i: files[i][0])
        present = {kind: label for kind, label in self._labels.items() if kind in kinds}
        return {label: [i for i in order if kinds[i] == kind] for kind, label in present.items()}

    def whole(self, files: list[Named]) -> Whole:
        name = files[0][0] + f" and {len(files) - 1} more" * (len(files) > 1)
        if len(files) == 1:
            return Whole(name, files[0][1], files, [{k: (k, ()) for k in files[0][1].variables}])
        tiles = sorted({number for number in tile_numbers(files) if number is not None})
        by_kind, domains, indices = self._by_kind(files), {}, dict[int, dict[str, Index]]()
        for label, chosen in by_kind.items():
            own = [files[i] for i in chosen]
            if len(own) == 1 and (len(tiles) < 2 or tile_numbers(own) == [None]):
                domains[label] = own[0][1]
                indices[chosen[0]] = dict.fromkeys(domains[label].variables, ())
            else:
                domain = Domain(own, tiles, self._are_grouped_by_user)
                domains[label] = domain.raw
                indices |= zip(chosen, domain.indices, strict=True)
        raw, renames = _merged(domains)
        names = {i: renames[label] for label, chosen in by_kind.items() for i in chosen}
        places = [
            {key: (names[i].get(key, key), index) for key, index in indices[i].items()}
            for i in range(len(files))
        ]
        return Whole(name, raw, files, places)
