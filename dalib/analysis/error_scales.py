"""Factors on R that a series learns, from the mean of residual times innovation.

Under an optimal gain that mean is R (Desroziers et al., 2005, QJRMS 131). A local analysis of few
members leaves more, by a quarter and over. So the mean is compared with what the same analysis leaves
when a member is the truth.

The inflation feeds on the same innovations (Li, Kalnay and Miyoshi, 2009, QJRMS 135). A new factor is
therefore learnt quickly while the inflation waits, which would take an error in R for one of the spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.errors import UnsupportedError
from dalib.core.layout import GOLDEN
from dalib.core.types import Floats, Ints, Mask
from dalib.kernels.neighbours import Neighbours
from dalib.localization.geometry import Variables
from dalib.observations.network import Innovations
from dalib.solvers.domains import Domains, Global
from dalib.solvers.equations import global_problem
from dalib.solvers.left_out import LeftOut, within_precision
from dalib.solvers.spectrum import Problems

_LIMITS = 0.01, 100.0
_QUICK, _SLOWEST = 5, 0.05  # the cycles after which a step is half as long, and the least step
_FEW = 10  # observations, with which a cycle counts as half of one
_SAMPLE, _OF_EACH = 2000, 50  # observations that are looked at: of all, and at least of a variable
_LARGEST = 9  # usual products: a gross error, or a place where the filter is lost, says little of R


def _labels(variables: Variables, count: int) -> tuple[Sequence[str], Ints]:
    if variables.obs is None:
        return ["state"], np.zeros(count, np.int64)
    return variables.names, variables.obs


def _excess(obs: Innovations, problems: Problems, own: Ints) -> Floats:
    """Return residual times innovation, less what is expected of it, over R: at observations (B, m)."""
    error, others = obs.error, problems.obs[:, None]
    std, X = error.std[own], obs.Y[:, own].transpose(1, 0, 2)
    fit = LeftOut(problems.S, X := np.ascontiguousarray(X / std[:, None]))
    slopes, d = fit.mean_slopes(), obs.d[own] / std
    residual = d - np.einsum("bpm,bp->bm", slopes, problems.d)

    if error.matrix is None:
        covariance = (own[:, :, None] == others) * std[:, :, None]
    else:
        covariance = error.matrix[own[:, :, None], others] / std[:, :, None]
    assert problems.whiten is not None
    noise_fitted = np.einsum("bpm,bmp->bm", slopes, problems.whiten(covariance))
    # The error of the mean is taken to have the ensemble's variance, as the inflation takes it.
    expected = (fit.misses * X).mean(axis=1) + 1 - noise_fitted
    most = _LARGEST * np.sqrt((1 + X.var(axis=1, ddof=1)) * np.maximum(expected, 1))
    return np.asarray(
        np.clip(d * residual * obs.distribution.weight(residual) - expected, -most, most)
    )


def _excess_at(rows: Ints, obs: Innovations, among: Domains) -> Floats:
    """The same for some of the observations, or NaN where one does not reach itself."""
    if isinstance(among, Global):  # any part of the network will do
        obs = obs.some(rows)
        return _excess(obs, global_problem(obs), np.arange(len(rows))[None])[0]
    domains, excess = among.of_columns(rows), np.full(len(rows), np.nan)

    def work(near: Neighbours) -> None:
        for problems, columns in domains.stacks(obs, near):
            excess[columns] = _excess(obs, problems, rows[columns])

    domains.neighbourhoods.visit(work, domains.threads)
    return excess


@dataclass(frozen=True)
class ErrorScales:
    """By observed variable: the factor on its error variances, and the cycles that it was learnt from."""

    factors: dict[str, float] = field(default_factory=dict)
    cycles: dict[str, int] = field(default_factory=dict)

    def applied(self, error: Covariance, variables: Variables) -> Covariance:
        names, labels = _labels(variables, len(error.variance))
        factors = np.array([self.factors.get(name, 1.0) for name in names])[labels]
        matrix = None if error.matrix is None else error.matrix * np.outer(factors, factors) ** 0.5
        return replace(error, variance=error.variance * factors, matrix=matrix)

    def are_new(self, variables: Variables, used: Mask) -> bool:
        """Whether most of the observations in use have a factor that is still in its first cycles."""
        names, labels = _labels(variables, len(used))
        is_new = np.array([self.cycles.get(name, 0) < 2 * _QUICK for name in names])
        return 2 * int(is_new[labels[used]].sum()) > int(used.sum())

    def learnt(
        self, obs: Innovations, among: Domains, variables: Variables, used: Mask
    ) -> "ErrorScales":
        """Return the factors after the observations in use, whose errors have the present ones."""
        if len(obs.Y) < 3:
            detail = (
                "obs_error_scale takes one member as the others' truth, so it needs three or more."
            )
            raise UnsupportedError(detail, field="obs_error_scale")
        names, labels = _labels(variables, len(used))
        counts = np.bincount(labels := labels[used])
        shares = max(_SAMPLE / np.count_nonzero(counts), _OF_EACH) / counts[labels]
        rows = np.flatnonzero(np.arange(len(labels)) * GOLDEN % 1 < shares)
        excess, labels = _excess_at(rows, within_precision(obs), among), labels[rows]
        factors, cycles, is_known = dict(self.factors), dict(self.cycles), np.isfinite(excess)
        for label in np.unique(labels[is_known]):
            name, own = names[label], excess[is_known & (labels == label)]
            step = max(1 / (1 + cycles.get(name, 0) / _QUICK), _SLOWEST)
            change = np.clip(1 + step * own.sum() / (len(own) + _FEW), 0.5, 2)
            factors[name] = float(np.clip(factors.get(name, 1.0) * change, *_LIMITS))
            cycles[name] = cycles.get(name, 0) + 1
        return ErrorScales(factors, cycles)
