"""The stochastic ensemble Kalman filter with tapered covariances."""

from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np
from scipy import sparse

from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.ensembles.prior import Prior, variance_of
from dalib.filters.base import Report
from dalib.filters.enkf import EnKF
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.gain import Gain, tapered_product
from dalib.solvers.influence import Reads, Updated, diagonal_of, probes_of


def _gain(obs: Innovations, among: Local) -> Gain:
    signal = variance_of(obs.Y, None) / obs.error.variance
    if not among.neighbourhoods.geometry.is_covariance(float(signal.max())):
        raise UnsupportedError(
            "These weights would not leave a covariance, so 'tapered_enkf' cannot use them. Give "
            "one radius, of at most half the period, the taper 'gaspari_cohn', and no max_obs, "
            "time_radius or variables. Or use 'enkf', which takes any weights.",
            field="localization",
        )
    return Gain(None, tapered_product(among.weights, obs.Y, obs.Y), obs.error)


class TaperedEnKF(EnKF):
    """The stochastic EnKF with one gain for all, from covariances that localization tapers.

    `enkf` tapers the inverse of R at each point instead. Without localization the two are the same.
    """

    name: Literal["tapered_enkf"] = "tapered_enkf"  # type: ignore[assignment]
    citation: ClassVar[str] = (
        "Houtekamer and Mitchell (2001), as in Bocquet, Pires and Wu (2010), section 2d"
    )
    prepares_among = has_probes = reads_H = True
    transforms_alone = False

    perturbations: Literal["plain", "centred", "exact"] = "centred"
    """Plain draws; with mean zero; also with covariance R exactly."""

    def prepare(
        self, obs: Innovations, among: Callable[[], Domains], rng: np.random.Generator
    ) -> Floats | None:
        """With localization, (H P H' + R)^-1 times each member's perturbed innovations."""
        noise = super().prepare(obs, among, rng)
        if noise is None or not isinstance(domains := among(), Local):
            return noise
        error = obs.error
        noise = noise * error.std if error.matrix is None else noise @ error.factor.T
        return _gain(obs, domains).pull(obs.d + noise - obs.Y)

    def probes(self, obs: Innovations, among: Callable[[], Domains]) -> Floats | None:
        if not isinstance(domains := among(), Local):
            return None
        gain, std = _gain(obs, domains), obs.error.std
        return probes_of(lambda rows: gain.pull(rows * std), len(std))

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        if not isinstance(domains, Local):
            return super().update(prior, obs, domains, rng)
        assert obs.prepared is not None
        prior.X += (tapered_product(domains.weights, prior.X, obs.Y) @ obs.prepared.T).T
        return Report()

    def influence(self, obs: Innovations, reads: Reads, updated: Updated | None) -> Floats | None:
        if not isinstance(domains := reads.domains, Local):
            return super().influence(obs, reads, updated)
        probes = self.probes(obs, lambda: domains) if obs.probes is None else obs.probes
        assert probes is not None
        cross = reads.H @ tapered_product(domains.weights, reads.X, obs.Y)
        return diagonal_of(sparse.diags_array(1 / obs.error.std) @ cross, probes)
