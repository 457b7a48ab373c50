"""Gaussian observations of transformed values that do what the real ones would.

This is expectation propagation (Minka, 2001). Each observation is replaced by the Gaussian one that
gives its value the true posterior mean and variance, from the prior and all other observations: the
cavity. So it may lie beyond the bounds, and its error need not be small.

Observations that contradict each other can leave a cavity with no precision at all. Then only a
fraction of each is taken out and fitted anew, which is power EP (Minka, 2004).
"""

from dataclasses import dataclass, replace

import numpy as np

from dalib.anamorphosis.transforms import Anamorphosis, Map
from dalib.core.covariance import Covariance
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.prior import variance_of
from dalib.ensembles.weights import compact_root
from dalib.kernels.tree import label_equal_rows
from dalib.observations.network import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.equations import KALMAN_ROOT
from dalib.solvers.gain import tapered_product

_NODES = np.linspace(-7, 7, 113)[:, None]  # standard deviations, for quadrature
_MOST_ZOOMS = 12
_AT_ONCE = 2048  # observations
_FRACTIONS = (1.0, 0.2)
# For each round, the change that counts as settled, in spreads of the analysis. It grows, since a
# value on a corner of an empirical map goes on trembling.
_TOLERANCES = np.geomspace(0.01, 0.2, 120)
_ROUNDING = 1e-6  # of the prior's spread
_MISSED = 25  # a squared miss, in units of the error


def _posterior(
    mapping: Map, at: Ints, y: Floats, std: Floats, mean: Floats, spread: Floats
) -> tuple[Floats, Floats]:
    """The mean and standard deviation of a transformed value, given one observation of it."""

    def moments(z: Floats) -> tuple[Floats, Floats, Floats]:
        """Those two from ascending nodes, and the gap between the nodes at the peak."""
        cost = ((z - mean) / spread) ** 2 + ((mapping.inverse(z, at) - y) / std) ** 2
        cost -= cost.min(axis=0)
        gaps = np.gradient(z, axis=0)
        mass = np.exp(-cost / 2) * gaps
        centre = (mass * z).sum(axis=0) / mass.sum(axis=0)
        width = np.sqrt((mass * (z - centre) ** 2).sum(axis=0) / mass.sum(axis=0))
        width = np.maximum(width, 1e-12 * (spread + np.abs(centre)))
        return centre, width, np.where(cost <= 1, gaps, 0).max(axis=0)

    # The posterior lies near the prior, near the observation, or on the way between them. That way
    # ends where the prior costs more than the observation does at the prior's mean.
    likely = mapping.forward(y + std * _NODES, at)
    way = likely[len(likely) // 2] - mean
    furthest = spread * (y - mapping.inverse(mean[None], at)[0]) / std
    way = np.where(np.abs(way) < np.abs(furthest), way, furthest)
    likely = np.where(np.isfinite(likely), likely, mean)
    nodes = np.vstack([mean + spread * _NODES, likely, mean + way * (_NODES + 7) / 14])
    centre, width, gap = moments(np.sort(nodes, axis=0))
    for zoom in range(_MOST_ZOOMS):  # a peak may be far narrower than the gap that it lies in
        centre, width, gap = moments(centre + np.maximum(1.5 * width, gap / 3) * _NODES)
        if zoom and not (gap > width / 2).any():
            break
    return centre, width


def _pooled(Y: Floats, among: Domains, precisions: Floats) -> Floats:
    """Add up sets (q, p) of the observations' precisions along each observation's own direction."""
    if not isinstance(among, Local):
        basis = compact_root(Y)
        grams = (basis * precisions[:, None]) @ basis.T
        return np.einsum("qij,ij->qj", grams @ basis, basis)
    sums = np.empty_like(precisions)
    for span, weights in among.by_spans():
        tapered = tapered_product(weights, Y[:, span], Y)
        tapered.data = tapered.data**2 / weights.data
        sums[:, span] = (tapered @ precisions.T).T
    return sums


def _labels(rows: Floats) -> Ints:
    return label_equal_rows(np.array(rows, order="C").view(np.int64))[0]


def _reconciled(
    anamorphosis: Anamorphosis, obs: Innovations, mean: Floats, among: Domains
) -> Floats:
    """The observed values, with those of one and the same quantity set to their weighted mean.

    The product of their likelihoods stays as it was, and they no longer contradict each other.
    """
    anamorphosis.inverse(members := mean + obs.Y)
    traits = [_labels(members.T), mean]
    if isinstance(among, Local):  # they must also be tapered alike
        geometry = among.neighbourhoods.geometry
        traits += [among.own_weights, geometry.obs_kind, geometry.obs]
        traits += [geometry.stretch] if len(geometry.stretch) else []
    group, weight = _labels(np.column_stack(traits)), 1 / obs.error.variance
    share = weight / np.bincount(group, weight)[group]
    return np.asarray(np.bincount(group, share * obs.values), np.float64)[group]


def _misfits(anamorphosis: Anamorphosis, obs: Innovations, values: Floats, state: Floats) -> Floats:
    """The squared misses (p,) of a transformed state at the observations, in units of the errors."""
    anamorphosis.inverse(real := state[None].copy())
    std = np.maximum(obs.error.std, 1e-9 * np.abs(values))  # rounding is no miss
    return np.square((values - real[0]) / std)


def _far_worse(misfits: Floats, other_sum: float) -> Mask:
    """The observations that are missed, if all together are missed by far more than another sum."""
    is_worse = not misfits.sum() < 4 * other_sum + _MISSED * len(misfits)
    return is_worse & ~(misfits < _MISSED)


def run_away(anamorphosis: Anamorphosis, obs: Innovations, before: Floats, after: Floats) -> Mask:
    """The real observations that a transformed mean has left far behind on its way to `after`."""
    of_prior, misfits = (_misfits(anamorphosis, obs, obs.values, z) for z in (before, after))
    return _far_worse(misfits, of_prior.sum())


@dataclass(frozen=True)
class _Marginals:
    """An analysis at the observations, all (p,). Means count from the prior's."""

    mean: Floats
    spread: Floats
    pull: Floats  # of each one's Gaussian observation: its precision times its residual
    cavity_precision: Floats

    def distance(self, other: "_Marginals") -> Floats:
        """How far each of the other's lies from these."""
        by_pull = (other.pull - self.pull) * self.spread**2
        return np.abs([other.mean - self.mean, other.spread - self.spread, by_pull]).max(axis=0)

    def towards(self, other: "_Marginals", share: Floats) -> "_Marginals":
        return _Marginals(
            self.mean + share * (other.mean - self.mean),
            self.spread * (other.spread / self.spread) ** share,
            self.pull + share * (other.pull - self.pull),
            self.cavity_precision * (other.cavity_precision / self.cavity_precision) ** share,
        )


class _Damping:
    """All values move at once and can overshoot together, so a step shrinks where it swings."""

    def __init__(self, prior_spread: Floats) -> None:
        self._prior_spread = self._longest = prior_spread
        self._share, self._last = np.ones(len(prior_spread)), np.zeros(len(prior_spread))

    def share_of(self, move: Floats) -> Floats:
        length = np.abs(move)
        swings = (move * self._last < 0) & (2 * length > np.abs(self._last))
        self._share = np.clip(np.where(swings, 0.5, 1.1) * self._share, 0.01, 1)
        share = np.minimum(self._share, self._longest / length)
        growth = np.select([swings, length > self._longest], [0.5, 1.5], 1)
        self._longest, self._last = np.maximum(growth * self._longest, self._prior_spread), move
        return share


class _Propagation:
    """The rounds of fitting. Means count from the prior's."""

    def __init__(
        self, anamorphosis: Anamorphosis, obs: Innovations, mean: Floats, among: Domains
    ) -> None:
        self._anamorphosis, self._obs, self._mean, self._among = anamorphosis, obs, mean, among
        self._values = _reconciled(anamorphosis, obs, mean, among)
        self._prior_precision = 1 / variance_of(obs.Y, None)
        self._transformed = np.zeros(len(mean), np.bool_)
        for columns, _ in anamorphosis.maps:
            self._transformed[columns] = np.isfinite(self._prior_precision[columns])
        # Each observation's posterior mean from its cavity, and its pull and precision there.
        self._centre, self._pull, self._precision = np.zeros((3, len(mean)))
        self._least_misfit = _misfits(anamorphosis, obs, self._values, mean).sum()

    def _fit(self, chosen: Mask, cavities: _Marginals, fraction: float) -> None:
        shifts = cavities.mean - fraction * cavities.pull / cavities.cavity_precision
        for columns, mapping in self._anamorphosis.maps:
            wanted = np.flatnonzero(chosen[columns])
            for start in range(0, len(wanted), _AT_ONCE):
                o = columns[at := wanted[start : start + _AT_ONCE]]
                y, std = self._values[o], self._obs.error.std[o] / fraction**0.5
                mean, precision = self._mean[o] + shifts[o], cavities.cavity_precision[o]
                centre, width = _posterior(mapping, at, y, std, mean, precision**-0.5)
                self._centre[o] = centre - self._mean[o]
                self._pull[o] = (centre - mean) * precision / fraction
                self._precision[o] = (width**-2 - precision) / fraction

    def _equivalents(self) -> Innovations:
        # An observation can widen the posterior, which no Gaussian one can. So what it takes away
        # is taken from those that it correlates with.
        obs, transformed = self._obs, self._transformed
        gained, lost = np.maximum(self._precision, 0), np.maximum(-self._precision, 0)
        if lost.any():
            gained *= 1 - np.divide(*_pooled(obs.Y, self._among, np.array([lost, gained])))
        precision = np.fmax(gained, 1e-6 * self._prior_precision)
        d = np.where(transformed, self._centre + self._pull / precision, obs.d)
        error = Covariance(np.where(transformed, 1 / precision, obs.error.variance))
        return replace(obs, values=self._mean + d, d=d, error=error)

    def _analysed(self, matched: Innovations, fraction: float) -> _Marginals:
        self._among.update(Y := matched.Y.copy(), matched, KALMAN_ROOT)
        mean, variance = Y.mean(axis=0), Y.var(axis=0, ddof=1)
        variance = np.maximum(variance, 1e-30 / self._prior_precision)
        contributed = self._among.own_weights / matched.error.variance
        cavity = np.maximum(1 / variance - fraction * contributed, self._prior_precision)
        return _Marginals(mean, variance**0.5, contributed * (matched.d - mean), cavity)

    def run(self, fraction: float) -> tuple[Innovations, Mask]:
        """Start from the prior. Return the Gaussian observations, and those that did not settle."""
        prior_spread, zeros = self._prior_precision**-0.5, np.zeros(len(self._mean))
        self._fit(self._transformed, _Marginals(zeros, prior_spread, zeros, prior_spread**-2), 1)
        spread = (self._prior_precision + self._precision) ** -0.5
        assumed = _Marginals(self._centre.copy(), spread, self._pull.copy(), self._prior_precision)
        damping = _Damping(prior_spread)
        for tolerance in _TOLERANCES:
            matched = self._equivalents()
            if (moving := ~np.isfinite(matched.d * matched.error.std)).any():
                break
            analysis = self._analysed(matched, fraction)
            misfits = _misfits(
                self._anamorphosis, self._obs, self._values, self._mean + analysis.mean
            )
            self._least_misfit = min(self._least_misfit, misfits.sum())
            allowed = tolerance * np.maximum(analysis.spread, _ROUNDING * prior_spread)
            moving = self._transformed & ~(analysis.distance(assumed) <= allowed)
            if not moving.any():
                return matched, _far_worse(misfits, self._least_misfit)  # in a false minimum
            share = damping.share_of(analysis.mean - assumed.mean)
            assumed = assumed.towards(analysis, np.where(moving, share, 0))
            self._fit(moving, assumed, fraction)
        return matched, moving


def gaussian_equivalents(
    anamorphosis: Anamorphosis, obs: Innovations, mean: Floats, among: Domains
) -> tuple[Innovations, Mask]:
    """The observations in the transformed space, and those among them that did not settle.

    `obs` has the real values and errors, and Y of the transformed members, whose mean is `mean`. If
    any did not settle, none is of use.
    """
    propagation = _Propagation(anamorphosis, obs, mean, among)
    for fraction in _FRACTIONS:
        matched, unsettled = propagation.run(fraction)
        if not unsettled.any():
            break
    return matched, unsettled
