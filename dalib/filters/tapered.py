"""The stochastic ensemble Kalman filter with tapered covariances."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.ensembles.prior import variance_of
from dalib.filters.base import Among, BlockProblem, MethodReport, Needs, ProbedUpdate, Update
from dalib.filters.enkf import EnKF, PerturbedObservations
from dalib.observations.network import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.draws import whitened_noise
from dalib.solvers.gain import Gain
from dalib.solvers.influence import DfsProblem, diagonal_of, probes_of


def _gain(obs: Innovations, among: Local) -> Gain:
    signal = variance_of(obs.Y, None) / obs.error.variance
    if not among.neighbourhoods.geometry.is_covariance(float(signal.max())):
        raise UnsupportedError(
            "These weights would not leave a covariance, so 'tapered_enkf' cannot use them. Give "
            "one radius, of at most half the period, the taper 'gaspari_cohn', and no max_obs, "
            "time_radius or variables. Or use 'enkf', which takes any weights.",
            field="localization",
        )
    return Gain(None, among.covariance_to_factor(obs.Y), obs.error)


@dataclass
class _TaperedGain(ProbedUpdate):
    pulls: Floats  # (k, p): (H P H' + R)^-1 times each member's perturbed innovations
    probes: Floats | None = None

    def update(self, block: BlockProblem) -> MethodReport:
        assert isinstance(block.domains, Local)
        X, pulls = block.prior.X, np.ascontiguousarray(block.nearby(self.pulls).T)
        X += block.domains.covariance_times(X, block.obs.Y, pulls).T
        return MethodReport()

    def find_probes(self, obs: Innovations, among: Domains) -> Floats:
        assert isinstance(among, Local)
        gain, std = _gain(obs, among), obs.error.std
        return probes_of(lambda rows: gain.pull(rows * std), len(std))

    def dfs(self, block: DfsProblem) -> Floats:
        assert isinstance(block.domains, Local)
        gain = partial(block.domains.covariance_times, block.X, block.obs.Y)
        return diagonal_of(block, gain, self.probes_for(block))


class TaperedEnKF(EnKF):
    """The stochastic EnKF with one gain for all, from covariances that localization tapers.

    `enkf` tapers the inverse of R at each point instead. Without localization the two are the same.
    """

    name: Literal["tapered_enkf"] = "tapered_enkf"  # type: ignore[assignment]
    citation = "Houtekamer and Mitchell (2001), as in Bocquet, Pires and Wu (2010), section 2d"
    reach = 1.6

    perturbations: Literal["plain", "centred", "exact"] = "centred"
    """Plain draws; with mean zero; also with covariance R exactly."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, among_observations=True, rows_of_H=True, weights_only=False)

    def prepare(self, obs: Innovations, among: Among, rng: np.random.Generator) -> Update:
        noise = whitened_noise(self.perturbations, obs.Y[:, :0], obs.Y, rng)
        if not isinstance(domains := among(), Local):
            return PerturbedObservations(noise)
        return _TaperedGain(_gain(obs, domains).pull(obs.d + obs.error.colour(noise) - obs.Y))
