"""What each cycle's analysis is given: its files of observations, their window, and its options."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from assimd.cycling.members import matches
from assimd.cycling.record import RunRecord
from assimd.cycling.settings import Cycling, filled
from dalib.analysis.pipeline import Plan
from dalib.core.errors import InputError
from dalib.core.limits import Limits
from dalib.core.machine import available_cores
from dalib.core.types import Floats, Mask
from dalib.files.inputs import SeriesCycle, gather, holds_sources
from dalib.files.observations import context_of
from dalib.files.publishing.disk import shown, state_of
from dalib.files.results import Metadata
from dalib.files.run import run_analysis
from dalib.files.saving import Destination
from dalib.formats.tables.dates import hours_in
from dalib.formats.tables.formats import read_file
from dalib.formats.tables.table import Table
from dalib.formats.tables.wide import Records
from dalib.formats.times import hours_of

Request = dict[str, Any]  # options, and lists of paths by their role

# What steers an update has no use in a free run, which is only compared.
_OF_THE_UPDATE = {
    "series", "method", "inflation", "inflation_factor", "inflation_std", "localization", "obs_radius",
    "anamorphosis", "obs_error_scale", "bias", "centre", "static_ensemble", "weights", "log_weights",
    "vertical_scale", "vertical_coordinate", "vertical_units", "surface_variables", "qc",
}  # fmt: skip
_OF_THE_FIT = ["no_observations", "mostly_rejected", "already_assimilated", "members_repeated"]


def files_in(request: Request) -> list[tuple[str, Path]]:
    lists = ((role, value) for role, value in request.items() if isinstance(value, list))
    return [(role, path) for role, value in lists for path in value if isinstance(path, Path)]


def _files(key: str, patterns: list[Any], time: datetime) -> list[Path]:
    names = [filled(str(pattern), time=time) for pattern in patterns]
    for name in (name for name in names if not matches(name)):
        raise InputError(f"{key}: no file matches {shown(name)}.")
    return [path for name in names for path in matches(name)]


def _long(records: Records) -> list[Table]:
    """A wide table's variables share their times, so one of them will do."""
    if isinstance(records, Table):
        return [records]
    measures = [measure for measure in records.measures if measure.name not in records.repeated]
    return [records.melted([replace(measure, is_padded=False)]) for measure in measures[:1]]


class _Nowhere(Destination):
    def takes_over(self, plan: Plan, metadata: Metadata) -> bool:
        return True


class Requests:
    def __init__(self, cycling: Cycling, record: RunRecord) -> None:
        self._cycling, self._record, self._options = cycling, record, cycling.options
        self._hours = lru_cache(64)(lambda path, state: self._read_hours(path))

    def _read_hours(self, path: Path) -> Floats:
        context = context_of(self._options, Limits.of_this_process(), {})
        tables = chain.from_iterable(map(_long, read_file(path, str(path), context)))
        dated = (hours_in(table, "standard") for table in tables if table.has_times)
        hours = np.unique(np.concatenate([np.zeros(0), *dated]))
        return hours[~np.isnan(hours)]

    def hours_in(self, path: Path) -> Floats:
        """Return the distinct times of a file of observations, which may have none."""
        return self._hours(path, tuple(state_of(path)))

    def _named(self, time: datetime) -> list[Path]:
        patterns = (filled(pattern, time=time) for pattern in self._cycling.observations)
        return [path for pattern in patterns for path in matches(pattern)]

    def _is_within(self, path: Path, time: datetime) -> Mask:
        """Return which of a file's times are in a cycle's window, as the check `TimeWindow` has it."""
        seconds = 3600 * time.hour + 60 * time.minute + time.second
        hours = self.hours_in(path) - hours_of((*time.timetuple()[:3], seconds), "standard")
        before, after = self._cycling.window
        return (hours > min(1e-6 - before, -1e-6)) & (hours <= after + 1e-6)

    def refuse_gaps(self) -> None:
        """Refuse a cycle that lacks a file, or that would use the observations of another."""
        cycling, seen = self._cycling, dict[Path, datetime]()
        has_window = not self._options.is_off("time_window")
        for time in cycling.times_after(cycling.start):
            is_due = time > self._record.reached
            for pattern in (filled(pattern, time=time) for pattern in cycling.observations):
                if is_due and not matches(pattern) and "no_observations" not in self._options.allow:
                    raise InputError(
                        f"The cycle at {time.isoformat()} needs {shown(pattern)}, which is missing. "
                        "Set an earlier end for now. Or, to pass over such cycles, put allow = "
                        '["no_observations"] into [analysis].',
                        code="no_observations",
                    )
            for path in self._named(time):
                is_shared = seen.setdefault(path.resolve(), time) != time
                if is_due and is_shared and not (has_window and len(self.hours_in(path))):
                    raise InputError(
                        f"{shown(path)} would be assimilated at {seen[path.resolve()].isoformat()} "
                        f"and again at {time.isoformat()}. Give each cycle its own file, as in "
                        "'obs/{time:%Y%m%d%H}.csv', or give the rows times and keep a time_window.",
                        code="already_assimilated",
                    )
            if is_due:
                self._analysis(time)

    def _with_neighbours(self, time: datetime) -> list[Path]:
        """Return a cycle's own files, and those of the cycles beside it that reach into its window."""
        paths = dict.fromkeys(self._named(time))
        if self._options.is_off("time_window"):
            return list(paths)
        # Among files with no times, one that cannot be read is left for its own cycle to refuse.
        is_undated = paths and not any(len(self.hours_in(path)) for path in paths)
        for sign in (-1, 1):
            with suppress(OverflowError, *[InputError] * bool(is_undated)):
                others = self._named(time + sign * self._cycling.step)
                paths |= dict.fromkeys(p for p in others if self._is_within(p, time).any())
        return list(paths)

    def _window(self, paths: list[Path], time: datetime) -> list[float] | None:
        """An analysis refuses a window beside a table with no times, so it gets none that it can spare."""
        has_undated = not paths or any(not len(self.hours_in(path)) for path in paths)
        is_spare = has_undated and all(self._is_within(path, time).all() for path in paths)
        return None if is_spare else list(self._cycling.window)

    def _analysis(self, time: datetime) -> Request:
        """Return the options of [analysis], with the files that they name for that time."""
        request = dict(self._cycling.analysis)
        for role, value in request.items():
            if holds_sources(role, value, False):
                patterns = value if isinstance(value, list) else [value]
                request[role] = _files(f"analysis.{role}", patterns, time)
        return request

    def at(self, time: datetime, scratch: Path, members_time: datetime | None = None) -> Request:
        """Return a cycle's request. A twin's observations are written into `scratch`.

        With `members_time` it is for a rehearsal, on members that are still of that time.
        """
        record, network = self._record, self._cycling.network
        if isinstance(network, str):
            tables = _files("network", [network], time)
        else:
            tables = self._with_neighbours(time)
        request = {"keep_packing": True} | self._analysis(time)
        if "time_window" not in request:
            request["time_window"] = self._window(tables, time)
        request |= {"series": record.series, "analysis_time": (members_time or time).isoformat()}
        request["background"] = record.files(record.members)
        if len(record.restarts) > 1:
            request["member_of"] = [i for i in range(len(record.members)) for _ in record.restarts]
        if record.truth:
            request["truth"] = record.files(record.truth)
        if members_time:
            request["allow"] = [*self._options.allow, *_OF_THE_FIT]
        if network:
            from assimd.cycling.twin import observed

            tables = observed(
                network if isinstance(network, dict) else tables, request, time, scratch
            )
        return request | {"observations": tables}

    def rehearse(self) -> None:
        """Take the next cycle's request as far as the update, on the members as they are now."""
        now, limits = self._record.reached, Limits.of_this_process()
        try:
            with TemporaryDirectory() as scratch:
                request = self.at(now + self._cycling.step, Path(scratch), now)
                if request["observations"]:
                    inputs = gather(request, limits)
                    inputs.cycle = SeriesCycle(request["series"], now.isoformat())
                    run_analysis(inputs, _Nowhere(), limits, available_cores())
        except InputError as error:
            if error.code != "background_time_differs":
                raise
            found = error.detail.partition(", but")[0]
            detail = (
                f"{found}, but the run goes on from {now.isoformat()}. Set start to their time."
            )
            raise InputError(detail, code=error.code) from None

    def of_free_run(self, request: Request) -> Request:
        kept = {key: value for key, value in request.items() if key not in _OF_THE_UPDATE}
        kept["qc"] = self._options.qc.model_dump(include={"outlier_threshold"}, exclude_unset=True)
        kept |= {"method": "free_run", "allow": [*self._options.allow, *_OF_THE_FIT]}
        return kept | {"background": self._record.files(self._record.free)}
