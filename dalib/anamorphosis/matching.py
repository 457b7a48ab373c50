"""Gaussian observations of transformed values that do what the real ones would.

This is expectation propagation (Minka, 2001). Each observation is replaced by the Gaussian one that
gives its value the true posterior mean and variance, from the prior and all other observations: the
cavity. So it may lie beyond the bounds, and its error need not be small.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dalib.anamorphosis.transforms import Anamorphosis, Map
from dalib.core.covariance import Covariance
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.prior import variance_of
from dalib.ensembles.weights import compact_root
from dalib.observations.network import Innovations
from dalib.solvers.domains import KALMAN_ROOT, Domains, Local
from dalib.solvers.gain import tapered_product

_NODES = np.linspace(-7, 7, 113)[:, None]  # standard deviations, for quadrature
_SHARPEST = 1e4
_AT_ONCE = 2048  # observations
_SETTLED, _MOST_ROUNDS = 0.01, 60  # a cavity's change, in its standard deviations


def _posterior(
    mapping: Map, at: Ints, y: Floats, std: Floats, mean: Floats, spread: Floats
) -> tuple[Floats, Floats]:
    """The mean and standard deviation of a transformed value, given one observation of it."""

    def moments(*nodes: Floats) -> tuple[Floats, Floats]:
        z = np.sort(np.vstack(nodes), axis=0) if len(nodes) > 1 else nodes[0]
        cost = ((z - mean) / spread) ** 2 + ((mapping.inverse(z, at) - y) / std) ** 2
        mass = np.exp((cost.min(axis=0) - cost) / 2) * np.gradient(z, axis=0)
        centre = (mass * z).sum(axis=0) / mass.sum(axis=0)
        width = np.sqrt((mass * (z - centre) ** 2).sum(axis=0) / mass.sum(axis=0))
        return centre, np.maximum(width, 1e-12 * (spread + np.abs(centre)))

    # The posterior lies near the prior, near the observation, or on the way between them.
    likely = mapping.forward(y + std * _NODES, at)
    likely = np.where(np.isfinite(likely), likely, mean)
    between = mean + (likely[len(likely) // 2] - mean) * (_NODES + 7) / 14
    centre, width = moments(mean + spread * _NODES, likely, between)
    for _ in range(2):
        centre, width = moments(centre + 1.5 * width * _NODES)
    return centre, width


def _pooling(Y: Floats, among: Domains) -> Callable[[Floats], Floats]:
    """A function that adds up the observations' precisions along each one's own direction."""
    if isinstance(among, Local):
        tapered = tapered_product(among.weights, Y, Y)
        tapered.data = tapered.data**2 / among.weights.data
        return lambda precision: tapered @ precision
    basis = compact_root(Y)
    return lambda precision: np.einsum("ij,ij->j", (basis * precision) @ basis.T @ basis, basis)


class _Cavities:
    """Each observation's cavity, and its posterior from that. Means count from the prior's."""

    def __init__(
        self, anamorphosis: Anamorphosis, obs: Innovations, mean: Floats, among: Domains
    ) -> None:
        self._anamorphosis, self._obs, self._mean, self._among = anamorphosis, obs, mean, among
        self._pooled = _pooling(obs.Y, among)
        self.prior_precision = 1 / variance_of(obs.Y, None)
        self.shift, self.precision = np.zeros(len(mean)), self.prior_precision
        self._centre, self._width = np.zeros(len(mean)), np.ones(len(mean))
        self.transformed = np.zeros(len(mean), np.bool_)
        for columns, _ in anamorphosis.maps:
            self.transformed[columns] = np.isfinite(self.prior_precision[columns])

    def match(self, chosen: Mask) -> Innovations:
        """The Gaussian observations, once the chosen ones are fitted to their cavities anew."""
        obs, transformed = self._obs, self.transformed
        for columns, mapping in self._anamorphosis.maps:
            wanted = np.flatnonzero(chosen[columns])
            for start in range(0, len(wanted), _AT_ONCE):
                o = columns[at := wanted[start : start + _AT_ONCE]]
                cavity = self._mean[o] + self.shift[o], self.precision[o] ** -0.5
                y, std = obs.values[o], obs.error.std[o]
                centre, self._width[o] = _posterior(mapping, at, y, std, *cavity)
                self._centre[o] = centre - self._mean[o]

        # An observation can widen the posterior, which no Gaussian one can. So what it takes away
        # is taken from those that it correlates with.
        exact = np.where(transformed, self._width**-2 - self.precision, 0)
        gained, lost = np.maximum(exact, 0), np.maximum(-exact, 0)
        kept = 1 - self._pooled(lost) / self._pooled(gained) if lost.any() else 1
        precision = np.fmax(gained * kept, 1e-6 * self.prior_precision)
        d = self._centre + (self._centre - self.shift) * self.precision / precision
        d = np.where(transformed, d, obs.d)
        error = Covariance(np.where(transformed, 1 / precision, obs.error.variance))
        return replace(obs, values=self._mean + d, d=d, error=error)

    def implied(self, matched: Innovations) -> tuple[Floats, Floats, float]:
        """The means and precisions that these observations give, and how badly the real ones fit."""
        self._among.update(Y := matched.Y.copy(), matched, KALMAN_ROOT)
        shift, variance = Y.mean(axis=0), Y.var(axis=0, ddof=1)
        contributed = self._among.own_weights / matched.error.variance
        precision = np.maximum(1 / variance - contributed, self.prior_precision)
        # Beside a far more accurate observation, a cavity is rounding and does not matter.
        matters = self.transformed & (contributed < 1e6 * precision)
        cavity = (shift / variance - contributed * matched.d) / precision
        cavity = np.where(matters, cavity, self.shift)

        self._anamorphosis.inverse(analysed := (self._mean + shift)[None])
        misfit = np.square(self._obs.error.whiten(self._obs.values - analysed)).sum()
        return cavity, np.where(matters, precision, self.precision), float(misfit)


def gaussian_equivalents(
    anamorphosis: Anamorphosis, obs: Innovations, mean: Floats, among: Domains
) -> tuple[Innovations, bool]:
    """The observations in the transformed space, and whether they settled.

    `obs` has the real values and errors, and Y of the transformed members, whose mean is `mean`. If
    they do not settle, the round that fitted the real observations best is returned.
    """
    cavities = _Cavities(anamorphosis, obs, mean, among)
    matched = best = cavities.match(cavities.transformed)
    # Against a far narrower cavity, what one observation does is lost in the quadrature's error.
    sharpest, least = _SHARPEST * (cavities.prior_precision + 1 / matched.error.variance), np.inf
    # All move at once and can overshoot together, so each has a step that shrinks where it swings.
    longest, share, last = cavities.prior_precision**-0.5, np.ones(len(mean)), np.zeros(len(mean))
    for _ in range(_MOST_ROUNDS):
        shift, precision, misfit = cavities.implied(matched)
        if misfit < least:
            best, least = matched, misfit
        precision = np.minimum(precision, sharpest)
        move, growth = shift - cavities.shift, np.log(precision / cavities.precision)
        change = np.maximum(np.abs(move) * np.sqrt(precision), np.abs(growth) / 2)
        moving = cavities.transformed & ~(change <= _SETTLED)
        if not moving.any() and misfit < 4 * least + 25 * len(mean):  # or it is a false minimum
            return matched, True
        if not moving.any() or not np.isfinite(change[moving]).all():
            break
        swings = (move * last < 0) & (2 * np.abs(move) > np.abs(last))
        longest = np.where(np.abs(move) > longest, 1.5 * longest, longest)
        longest = np.where(swings, np.abs(last) / 2, longest)
        share = np.where(swings, np.maximum(share / 2, 0.25), np.minimum(1.2 * share, 1))
        last, growth = np.clip(move, -longest, longest), share * growth
        last[~moving] = growth[~moving] = 0
        cavities.shift = cavities.shift + last
        cavities.precision = cavities.precision * np.exp(growth)
        matched = cavities.match(moving)
    return best, False
