"""A file's variables as fields."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from dalib.core.errors import InputError, quoted
from dalib.formats.raw import attr, base_name, decoded, dims_of
from dalib.formats.tables.cf import column_of
from dalib.formats.tables.columns import role_of
from dalib.formats.tables.table import as_labels
from dalib.formats.times import TimeAxis, text_of
from dalib.grids.field import Coordinate, Field, Gauges
from dalib.grids.reading.cf import Candidates
from dalib.grids.reading.clocks import SAME_TIME, span_of, unlike_most
from dalib.grids.reading.horizontal import Horizontals
from dalib.grids.reading.model_file import AT_SURFACE, ModelFile
from dalib.grids.reading.vertical import Verticals


def _coordinate(variable: xr.Variable, dims: tuple[str, ...]) -> Coordinate:
    return Coordinate(variable.set_dims(dims).values, attr(variable, "units"))


def _station_ids(file: ModelFile) -> dict[str, xr.Variable]:
    """The variables that name the stations along a dimension, the surest first."""
    ranks = {}
    for key, variable in file.variables.items():
        if len(dims_of(variable)) != 1 or file.member_dim in variable.dims:
            continue
        is_stated = attr(variable, "cf_role") == "timeseries_id"
        if is_stated or role_of(base_name(key)) == "station" or key in ("station_name", "stations"):
            only_counts = variable.dims == (key,) and variable.dtype.kind in "iu"
            ranks[key] = not is_stated, only_counts
    return {key: file.variables[key] for key in sorted(ranks, key=ranks.__getitem__)}


class Describer:
    """It makes a `Field` of a variable. `notices` gains the warnings that always hold."""

    def __init__(self, file: ModelFile, notices: dict[str, str]) -> None:
        self.file, self._notices = file, notices
        self.candidates = Candidates(file)
        self._horizontals = Horizontals(self.candidates)
        self._verticals = Verticals(self.candidates)
        self._ids = _station_ids(file)
        self._times: dict[str, tuple[xr.Variable | None, str]] = {}

    def _time(self, name: str) -> tuple[xr.Variable | None, str]:
        """A time coordinate in hours, with the calendar as its units, and a note."""
        variable, dim = self.file.sliced(self.file.variables[name]), self.file.member_dim
        axis, numbers = TimeAxis.of(variable.attrs), self.file.sliced(self.candidates.numbers(name))
        assert axis is not None
        try:
            hours = axis.to_hours(decoded(variable, name).astype(np.float64))
        except InputError as error:
            if numbers.size > 1:
                raise
            return None, f"{quoted(name)} is not used. {error.detail}"
        if np.isnan(hours).all():
            return None, f"{quoted(name)} is empty"
        hours = xr.Variable(variable.dims, hours).set_dims((dim, *numbers.dims)).values
        rows = hours.reshape(len(hours), -1)
        usual, differs = unlike_most(rows, SAME_TIME)
        span = span_of(rows[usual], lambda time: text_of(time, axis.calendar))
        note = f"{quoted(name)}, {span} in the {axis.calendar} calendar"
        if len(others := rows[differs]):
            first, last = np.nanmin(rows[usual]), np.nanmax(rows[usual])
            if numbers.size > 1 and ((others >= first) & (others <= last)).any():
                raise InputError(
                    f"The members' times {quoted(name)} overlap, but are not the same. Cut them to "
                    "the times that all have.",
                    field="background",
                    code="member_times_differ",
                )
            note += ", in most members or else the first"
        return xr.Variable(numbers.dims, hours[usual], {"units": axis.calendar}), note

    def time_of(self, name: str) -> list[str]:
        """The name of a variable's time coordinate, if it has one."""
        return [key for _, key in self.candidates.ranked(name, "time")[:1]]

    def _gauges(self, dims: tuple[str, ...]) -> Gauges | None:
        for key, variable in self._ids.items():
            if (dim := str(variable.dims[0])) in dims:
                return Gauges(dims.index(dim), as_labels(column_of(variable, key)).each())
        return None

    def field(self, name: str) -> Field:
        file, variable = self.file, self.file.variables[name]
        dims = tuple(str(dim) for dim in variable.dims if dim != file.member_dim)
        horizontal = self._horizontals.of(name)
        selected = {dim: file.selected[dim] for dim in dims if dim in file.selected}
        if across := selected.keys() & set(horizontal.dims) - self.candidates.time_dims:
            detail = (
                f"select names {quoted(min(across))}, along which {quoted(name)} lies on its grid."
            )
            raise InputError(
                f"{detail} Observations are placed there by their position.", field="select"
            )
        levels = self._verticals.of(name, horizontal.dims)
        if horizontal.doubt:
            self._notices["coordinates_assumed"] = horizontal.doubt
        axes: dict[str, xr.Variable | None] = {**horizontal.nodes, "level": levels.labels}
        notes = {"horizontal": horizontal.note, "vertical": levels.note, "time": "none"}
        notes |= {"doubt": doubt} if (doubt := attr(variable, "doubt")) else {}
        for key in self.time_of(name):
            if key not in self._times:
                self._times[key] = self._time(key)
            axes["time"], notes["time"] = self._times[key]
        here, values = partial(self._horizontals.onto, name), file.term(name)
        if name in file.masks:
            mask = here(file.masks[name])
            values = file.formula(lambda v, wet: np.where(wet > 0, v, np.nan), name, mask)
        problems = {"horizontal": horizontal.problem, "vertical": levels.problem}
        return Field(
            name,
            dims,
            tuple(variable.sizes[dim] for dim in dims),
            0,  # the ensemble gives it its start
            {role: _coordinate(file.sliced(v), dims) for role, v in axes.items() if v is not None},
            attr(variable, "units"),
            attr(variable, "standard_name"),
            values,
            file.member_dim,
            horizontal.mesh,
            levels.vertical,
            here,
            tuple(attr(variable, "aliases").split()),
            attr(variable, "caution"),
            notes,
            {direction: text for direction, text in problems.items() if text},
            self._gauges(dims),
            self._verticals.ground,
            selected,
            {dim: weight for dim, weight in file.shares.items() if dim in horizontal.dims},
        )

    def derived(self, name: str) -> Field:
        derivation, parts = self.file.derived[name], []
        for like, quantity in derivation.parts:
            field = self.field(like)
            parts.append(replace(field, values=field.here(quantity)))
        return replace(
            parts[0],
            name=name,
            units=derivation.units,
            standard_name=name.removesuffix(AT_SURFACE),
            aliases=(),
            caution="",
            notes=parts[0].notes | {"derived": derivation.source},
            parts=tuple(parts),
            combine=derivation.combine,
        )
