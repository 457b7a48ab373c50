"""The observations that a bias is learnt from, with the background at them."""

from dataclasses import dataclass, fields

import numpy as np

from dalib.analysis.observe import each_observed
from dalib.analysis.problem import Problem
from dalib.analysis.system import System
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.weights import from_logs
from dalib.localization.geometry import EARTH_RADIUS, unit_vectors
from dalib.observations.checks.base import GROSS
from dalib.observations.table import LOCATIONS, Observations, hashes_of

_ENOUGH = 100_000  # observations, beyond which they are sampled
_OF_GROUP, _OF_ANCHORS = 50, 10_000  # that are always kept: of a group, and of a variable's others
_MOST_SIGNAL = 1e8  # the background's variance over the error's. Rounding would spoil a larger one.


def _drawn(table: Observations, rows: Ints, cohort: Ints, in_group: Mask) -> Ints:
    """Return some of the rows. Neither they nor their order depend on the order in the tables."""
    columns = table.value, table.index, *(table.location[role] for role in LOCATIONS)
    known = [column[rows] for column in columns]
    draws = hashes_of(len(rows), map(np.nan_to_num, known)) / 2.0**64 + 0.5
    least = np.where(in_group[rows], _OF_GROUP, _OF_ANCHORS)
    kept = draws <= np.maximum(_ENOUGH / len(rows), least / np.bincount(cohort[rows])[cohort[rows]])
    return rows[kept][np.lexsort([column[kept] for column in known])]


def _background(system: System, problem: Problem, rows: Ints) -> tuple[Floats, Floats]:
    """Return the mean (n,) of H(background), and a root (n, k) of the covariance that is assumed."""
    members = np.column_stack([values[rows] for values in each_observed(problem)])
    k, state, assumed = members.shape[1], problem.cycling_state, system.covariance
    weights = from_logs(state.log_weights, k)
    adaptive = None if state.inflation_factor is None else state.inflation_factor.mean()
    factor = np.broadcast_to(system.inflation.observed_factor(adaptive), len(problem.observations))
    mean, share = members @ weights, assumed.ensemble_share * k / max(k - 1, 1)
    Y = (members - mean[:, None]) * np.sqrt(share * weights) * np.sqrt(factor[rows, None])
    if (static := assumed.static) is not None:
        scale = (assumed.static_share / (static.count - 1)) ** 0.5
        Y = np.hstack([Y, scale * static.observed[:, rows].T])
    return mean, Y


@dataclass(frozen=True)
class Sample:
    """n of the table's rows."""

    rows: Ints
    cohort: Ints  # the rows of one group share a number, as do the others of one variable
    in_group: Mask
    d: Floats  # the innovations, with their bias
    Y: Floats  # (n, k): Y Y' is the background's covariance
    r: Floats  # the rest of each innovation's variance, which is taken to be independent
    std: Floats  # of the innovations

    @classmethod
    def of(
        cls, system: System, problem: Problem, rows: Ints, cohort: Ints, in_group: Mask
    ) -> "Sample":
        """Leave out fills, and rows where the background is missing. The other two are (p,)."""
        table = problem.observations
        rows = _drawn(table, rows, cohort, in_group)
        mean, Y = _background(system, problem, rows)
        d, f = table.value[rows] - mean, np.einsum("nk,nk->n", Y, Y)
        r = np.maximum(system.covariance.other_variance[rows], f / _MOST_SIGNAL)
        std = np.sqrt(f + r)
        is_fill = table.like_fill[rows] & (np.abs(d) > GROSS * std)
        sample = cls(rows, cohort[rows], in_group[rows], d, Y, r, std)
        return sample.some(np.isfinite(d) & np.isfinite(std) & ~is_fill)

    def some(self, kept: Mask) -> "Sample":
        return Sample(*(getattr(self, field.name)[kept] for field in fields(self)))

    def points(self, table: Observations) -> Floats:
        """Return horizontal positions, from whichever columns the tables have."""
        at = {role: column[self.rows] for role, column in table.location.items()}
        on_sphere = EARTH_RADIUS * unit_vectors(at["lon"], at["lat"])
        others = at["x"], at["y"], at["node"], table.index[self.rows]
        return np.nan_to_num(np.column_stack([on_sphere, *others]))
