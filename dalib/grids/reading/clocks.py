"""The time at which each member is valid, also where a restart file counts it from no epoch."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Mask
from dalib.formats.raw import RawFile, attr, base_name, decoded
from dalib.formats.times import TimeAxis, text_of
from dalib.formats.units import conversion
from dalib.grids.members import MemberNames
from dalib.grids.reading.model_file import ModelFile

SAME_TIME = 1 / 60  # hours
# NEMO's ndastp is the date, and its adatrj the days since the run began.
_NAMES = (
    "time", "model_time", "current_time", "simulation_time", "sim_time", "elapsed_time", "ocean_time",
    "valid_time", "restart_time", "date", "datesec", "ndastp", "adatrj",
)  # fmt: skip
_STEPS = ("time_counter",)  # which differ also where a member took shorter steps to the same time
_REFERENCE, _PERIOD = "forecast_reference_time", "forecast_period"


def _hours_per_unit(variable: xr.Variable) -> float | None:
    in_hours = conversion(units, "hours") if (units := attr(variable, "units")) else None
    return in_hours[0] if in_hours else None


def is_clock(name: str, variable: xr.Variable, member_dim: str) -> bool:
    """Return whether a variable tells a member's time, with or without an epoch."""
    if variable.dtype.kind not in "fiu" or len(set(variable.dims) - {member_dim}) > 1:
        return False
    if standard_name := attr(variable, "standard_name"):
        return standard_name.lower() == "time"
    word, axis = base_name(name).lower(), attr(variable, "axis") or attr(variable, "cartesian_axis")
    is_t = word == "t" and _hours_per_unit(variable) is not None
    return word in (*_NAMES, *_STEPS) or axis.upper() == "T" or is_t


def unlike_most(times: Floats, tolerance: float) -> tuple[int, Mask]:
    """Return a member with the commonest of the times (k, records), and those that differ from it."""
    known = [member for member, row in enumerate(times) if not np.isnan(row).all()] or [0]
    counts = Counter(times[member].tobytes() for member in known)
    usual = max(known, key=lambda member: counts[times[member].tobytes()])
    return usual, (np.abs(times - times[usual]) > tolerance).any(axis=1)


def span_of(times: Floats, text: Callable[[float], str]) -> str:
    return " to ".join(map(text, sorted({np.nanmin(times), np.nanmax(times)})))


@dataclass(frozen=True)
class _Reading:
    """What one clock shows in each member."""

    times: Floats  # (k, records), or one row if all agree
    tolerance: float
    text: Callable[[float], str]


def _by_member(times: xr.Variable, dim: str) -> Floats:
    rows = times.set_dims({dim: 1, **times.sizes}).transpose(dim, ...).values
    return rows.reshape(len(rows), -1).astype(np.float64)


def _dated(file: ModelFile, name: str, axis: TimeAxis) -> _Reading:
    variable = file.variables[name]
    hours = xr.Variable(variable.dims, axis.to_hours(decoded(variable, name).astype(np.float64)))
    if attr(variable, "standard_name") == _REFERENCE:  # lagged members differ in it by design
        for key, period in file.variables.items():
            if attr(period, "standard_name") == _PERIOD and (scale := _hours_per_unit(period)):
                hours = hours + scale * file.values(key)
                break
    times = _by_member(hours, file.member_dim)
    return _Reading(times, SAME_TIME, lambda time: text_of(time, axis.calendar))


def _counted(name: str, times: Floats, units: str = "", hours: float | None = None) -> _Reading:
    size = np.fmax.reduce(np.abs(times), None, initial=0)
    tolerance = max(1e-9 * size, min(SAME_TIME / hours, 1e-4 * size) if hours else 0)
    unit = f" in {quoted(units)}" if units else ""
    return _Reading(times, tolerance, lambda time: f"{quoted(name)} = {time:.12g}{unit}")


def _read(file: ModelFile, names: Sequence[str]) -> Iterator[_Reading]:
    for name in names:
        variable = file.variables[name]
        if axis := TimeAxis.of(variable.attrs):
            with suppress(InputError):  # an epoch that cannot be read is as good as none
                yield _dated(file, name, axis)
                continue
        times = _by_member(file.values(name), file.member_dim)
        yield _counted(name, times, attr(variable, "units"), _hours_per_unit(variable))


def _clocks(file: ModelFile, coordinates: Sequence[str]) -> Sequence[str]:
    """Only the surest kind counts: lagged members share a date, and not the time that they have run."""
    dim = file.member_dim
    clocks = [key for key, v in file.variables.items() if key != dim and is_clock(key, v, dim)]
    dated = [key for key in clocks if TimeAxis.of(file.variables[key].attrs)]
    counted = [key for key in clocks if base_name(key) not in _STEPS]
    return coordinates or dated or counted or clocks + file.step_counters


def _of_attrs(
    keys: Sequence[str], raws: Sequence[RawFile], counts: Sequence[int]
) -> Iterator[_Reading]:
    for key in keys:
        times = [raw.attrs.get(key) for raw in raws]
        if all(isinstance(time, int | float | np.number) for time in times):
            yield _counted(key, np.repeat(np.array(times, np.float64), counts)[:, None])


def differing_times(
    file: ModelFile, coordinates: Sequence[str], raws: Sequence[RawFile], names: MemberNames
) -> str | None:
    """Say which members are not of the others' time. `coordinates` are the variables' own times."""
    dim = file.member_dim
    if file.has(dim) and is_clock(dim, file.variables[dim], dim):
        return None  # member_dim itself says that each time is a member
    in_attrs = _of_attrs(file.time_attrs, raws, names.counts)
    for reading in (*_read(file, _clocks(file, coordinates)), *in_attrs):
        if len(times := reading.times.copy()) == 1:
            continue
        times[list(file.dropped)] = np.nan
        usual, differs = unlike_most(times, reading.tolerance)
        if odd := np.flatnonzero(differs).tolist():
            theirs, right = (span_of(times[member], reading.text) for member in (odd[0], usual))
            like = f", like {more:,} more" if (more := len(times) - len(odd) - 1) else ""
            others = f" Nor is that the time of {names.listed(odd[1:])}." if odd[1:] else ""
            return (
                f"The members are valid at different times: {names[odd[0]]} is of {theirs}, and not "
                f"of {right} as {names[usual]} is{like}.{others} Check that each member's run has "
                "ended. A climatology belongs in static_ensemble."
            )
    return None
