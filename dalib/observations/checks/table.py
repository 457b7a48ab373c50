"""The checks that need nothing but the table."""

import numpy as np

from dalib.core.errors import InputError
from dalib.kernels.grouping import mix_into
from dalib.observations.checks.base import Check, Evidence, Stage
from dalib.observations.table import Observations, ObsStatus


class ProviderFlags(Check):
    """Reject what the quality control of the observations' own file has rejected."""

    stage = Stage.TABLE

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        reason = "The file's own quality flags reject it."
        observations.reject(observations.flagged, ObsStatus.BAD_RECORD, reason)


class TimeWindow(Check):
    """Reject what lies outside `time_window`."""

    stage = Stage.TABLE

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        if evidence.time_window is None:
            return
        if (hours := observations.hours) is None:
            raise InputError("time_window needs obs_time, in hours.", field="obs_time")
        (before, after), rounding = evidence.time_window, 1e-6
        is_inside = (hours >= -before - rounding) & (hours <= after + rounding)
        observations.reject(
            ~is_inside & observations.is_open,
            ObsStatus.OUTSIDE_WINDOW,
            f"It is {{:+.4g}} hours from the analysis, and the window is -{before:g} to +{after:g}.",
            hours,
        )


class Duplicates(Check):
    """Warn of rows that a request's files have twice, as when two feeds carry one station."""

    stage = Stage.TABLE

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        thinning = evidence.qc.thinning
        if not observations.columns or not isinstance(thinning, dict | None):
            return
        columns = observations.index, *observations.location.values()
        location = [column for column in columns if column.strides != (0,)]  # not the constant ones
        keys = np.zeros(len(observations), np.int64)
        for column in (observations.value, observations.variable, *location):
            mix_into(keys, np.array(column, np.float64))
        thinned = [i for i, name in enumerate(observations.names) if name in (thinning or ())]
        rows = np.flatnonzero(observations.is_open & ~np.isin(observations.variable, thinned))
        keys = keys[rows]
        ordered = np.sort(keys)
        if location and len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
            first, second, *_ = rows[keys == keys[np.argmax(np.isin(keys, repeated))]]
            evidence.warnings["duplicate_observations"] = (
                f"{len(repeated):,} observations repeat another's variable, place, time and value, "
                f"and so count twice. The first pair is at positions {first} and {second}. "
                "qc.thinning keeps one of each."
            )
