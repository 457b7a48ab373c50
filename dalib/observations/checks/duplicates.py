"""Reports that came twice: in one table, or in two feeds with other units and other rounding."""

from collections.abc import Iterator

import numpy as np

from dalib.core.types import Array, Floats, Ints
from dalib.observations.checks.base import Check, Evidence, Stage
from dalib.observations.table import Observations, ObsStatus, hashes_of

_LEAST_SLACK, _MOST_SLACK = 0.02, 0.5  # of the error, by which two feeds may differ


def _sharing(keys: Ints) -> Ints:
    """Return the positions of the keys that occur more than once."""
    ordered = np.sort(keys)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    return np.flatnonzero(np.isin(keys, repeated)) if len(repeated) else repeated


def _alike(observations: Observations, evidence: Evidence, is_one_batch: bool) -> Iterator[Array]:
    """Yield the columns in which a repeat agrees exactly."""
    yield from (observations.variable, observations.evaluate_only, *evidence.details)
    yield from observations.place()
    yield observations.location["level"].astype(np.float32)
    hours = observations.location["time"] if evidence.hours is None else evidence.hours
    yield np.rint(3600 * hours)
    if is_one_batch:  # which spares the sorting of rows that differ in nothing else
        yield observations.value


class Duplicates(Check):
    """Of rows with one variable, place, time and value, keep the most accurate, or else the first."""

    stage = Stage.TABLE

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        if (rounding := evidence.rounding) is None:
            return
        value, rows = observations.value, np.flatnonzero(observations.is_open)
        keys = hashes_of(len(value), _alike(observations, evidence, len(rounding) == 1))
        if not len(rows := rows[_sharing(keys[rows])]):
            return
        heights = observations.above_ground[rows], observations.off_surface[rows]
        rows = rows[np.lexsort((*heights, value[rows], keys[rows]))]
        is_repeat = (np.diff(keys[rows]) == 0) & self._agree(observations, rounding, rows)
        report = np.cumsum(np.append(False, ~is_repeat))
        rows = rows[np.lexsort((rows, observations.error.variance[rows], report))]
        kept = np.arange(len(value))
        kept[rows] = rows[np.searchsorted(report, report)]
        observations.reject(
            kept != np.arange(len(value)),
            ObsStatus.THINNED,
            "It repeats the variable, place, time and value of observation {}, counted from 0.",
            kept,
        )

    @staticmethod
    def _agree(observations: Observations, rounding: Floats, rows: Ints) -> Array:
        """Return whether each row's value is that of the one before, as far as their files tell."""
        batch, std = observations.batch[rows], np.sqrt(observations.error.variance[rows])
        coarser = np.maximum(rounding[batch[1:]], rounding[batch[:-1]])
        error = np.minimum(std[1:], std[:-1])
        slack = np.clip(coarser, _LEAST_SLACK * error, _MOST_SLACK * error)
        difference = np.diff(observations.value[rows])
        is_equal = difference == 0
        for height in (observations.above_ground, observations.off_surface):
            is_equal &= ~(np.abs(np.diff(height[rows])) > 0)  # NaN is no difference
        return np.where(np.diff(batch) == 0, is_equal, difference < slack)
