"""Particle filters that draw the model's noise with the observations in mind."""

from dataclasses import replace
from typing import Literal

import numpy as np

from dalib.core.covariance import Covariance, VectorOrTable, as_covariance
from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.ensembles import weights
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters.base import BlockProblem, CovarianceTerms, MethodReport, Needs, Setup
from dalib.filters.particles.base import REVIEW, ParticleFilter, log_likelihood
from dalib.observations.network import Innovations
from dalib.solvers.gain import Gain, observed_variance, refuse_large, static_blocks


class Proposing(ParticleFilter):
    """The background is the forecast without its last step's noise, which the filter draws."""

    features = frozenset({"correlated_R", "weights"})

    Q: VectorOrTable | None = None
    """The covariance of the model's noise: one variance, one for each value, or the matrix."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, observations=False, from_model=(("Q", "noise"),))

    @property
    def covariance(self) -> CovarianceTerms:
        return CovarianceTerms(added=self._noise)

    def _noise(self, size: int) -> Covariance:
        return as_covariance(self.Q, "method.Q", size, definite=False)

    def update(self, block: BlockProblem) -> MethodReport:
        prior, obs = block.prior, block.obs
        if len(obs.d):
            return super().update(block)
        assert obs.added is not None
        prior.X += obs.added.draw(len(prior.X), block.rng)
        return MethodReport(log_weights=prior.log_weights, changed=np.ones(prior.size, np.bool_))

    def _refuse_exact(self, signal: Floats) -> None:
        """`signal` is the variance that Q gives each observed value, over that of its error."""
        if signal.max() > 1e12:
            raise UnsupportedError(
                f"An observation's error variance is under 1e-12 of what Q adds there, so the "
                f"weights of {self.name!r} would be rounding. Use 'optimal_pf'.",
                field="R",
            )

    def check(self, setup: Setup) -> None:
        self._noise(setup.network.size)


class OptimalPF(Proposing):
    """Particle filter with the optimal proposal. Send the forecast without its last step's noise."""

    name: Literal["optimal_pf"] = "optimal_pf"
    citation = f"{REVIEW}, equations 50 to 52"

    def propose(self, prior: PriorEnsemble, obs: Innovations, rng: np.random.Generator) -> Floats:
        Q, k, misfit = obs.added, len(prior.X), obs.d - obs.Y
        assert Q is not None and obs.linear is not None
        gain, noise = Gain(*static_blocks(Q, obs.linear, len(obs.d)), obs.error), Q.draw(k, rng)
        prior.X += noise + gain(misfit - obs.linear(noise) + obs.error.draw(k, rng))
        return -gain.distance(misfit) / 2


class WeightedEnKF(Proposing):
    """The stochastic EnKF as a proposal, with weights. Send the forecast without its last step's noise."""

    name: Literal["weighted_enkf"] = "weighted_enkf"
    citation = f"{REVIEW}, equations 55 to 57"

    def check(self, setup: Setup) -> None:
        n, p = setup.network.size, len(setup.network.error.variance)
        as_covariance(self.Q, "method.Q", n)  # its weights need the noise's density
        refuse_large(self.name, max(n, p), "state and the observations")

    def propose(self, prior: PriorEnsemble, obs: Innovations, rng: np.random.Generator) -> Floats:
        X, (k, n), misfit = prior.X, prior.X.shape, obs.d - obs.Y
        assert obs.linear is not None
        Q, H = as_covariance(self.Q, "method.Q", n), obs.linear.dense(n)
        self._refuse_exact(observed_variance(Q, obs.linear) / obs.error.variance)
        A = weights.scaled_perturbations(X, prior.weights)[1]
        cross = (A.T @ A + Q.dense()) @ H.T
        K = np.linalg.solve(H @ cross + obs.error.dense(), cross.T).T
        rest = np.eye(n) - K @ H
        L = np.linalg.cholesky(K @ obs.error.dense() @ K.T + rest @ Q.dense() @ rest.T)
        draws = rng.standard_normal((k, n))
        move = misfit @ K.T + draws @ L.T
        X += move
        transition, proposal = np.square(Q.whiten(move)).sum(axis=1), np.square(draws).sum(axis=1)
        return log_likelihood(obs, misfit - move @ H.T) + (proposal - transition) / 2


class UnscentedPF(Proposing):
    """Each particle's proposal is an unscented Kalman update of its model noise, through any H.

    Send the forecast without its last step's noise. With a linear H it equals `optimal_pf`.
    """

    name: Literal["unscented_pf"] = "unscented_pf"
    citation = f"Van der Merwe et al. (2000), as in {REVIEW}, equation 54"
    features = frozenset({"correlated_R", "weights", "nonlinear_H", "robust_errors"})

    def check(self, setup: Setup) -> None:
        super().check(setup)
        refuse_large(self.name, setup.network.size, "values of a member")

    def propose(self, prior: PriorEnsemble, obs: Innovations, rng: np.random.Generator) -> Floats:
        observe, Q, n, k = obs.observe, obs.added, prior.size, len(prior.X)
        assert observe is not None and Q is not None
        root = np.diag(Q.std) if Q.matrix is None else Q.factor.T  # the noise is z root
        reach = max(n, 3) ** 0.5  # no sigma point has a negative weight
        offsets, log_factor = reach * np.vstack([np.zeros(n), root, -root]), np.empty(k)
        for rows in np.array_split(np.arange(k), min(k, 1 + k * n * (n + len(obs.d)) // 10**6)):
            states = prior.mean + prior.X[rows]
            points = observe((states[:, None] + offsets).reshape(-1, n))
            h = obs.error.whiten(points).reshape(len(rows), 2 * n + 1, -1)
            slope = (h[:, 1 : n + 1] - h[:, n + 1 :]) / (2 * reach)
            self._refuse_exact(np.square(slope).sum(axis=1))
            bend = (h[:, 1 : n + 1] + h[:, n + 1 :] - 2 * h[:, :1]) / (2 * reach)
            bias = bend.sum(axis=1, keepdims=True) / reach
            # What the line through the sigma points leaves unexplained adds to the errors.
            errors = np.eye(h.shape[2]) + bend.mT @ bend - bias.mT @ bias
            scaled = np.linalg.solve(errors, slope.mT).mT
            L = np.linalg.cholesky(np.eye(n) + scaled @ slope.mT)
            pull = scaled @ (obs.error.whiten(obs.values) - h[:, :1] - bias).mT
            draws = rng.standard_normal((len(rows), n, 1))
            centre = np.linalg.solve(L.mT, np.linalg.solve(L, pull))
            z = centre + np.linalg.solve(L.mT, draws)
            if obs.distribution.robust:
                # Its tails are heavier than this proposal's, so the weights would have no bound.
                # Half of the particles take the model's noise as it is.
                z = np.where(rng.random((len(rows), 1, 1)) < 0.5, draws, z)
            log_noise = -np.square(z).sum(axis=(1, 2)) / 2
            log_proposal = np.log(np.diagonal(L, axis1=1, axis2=2)).sum(axis=1)
            log_proposal -= np.square(L.mT @ (z - centre)).sum(axis=(1, 2)) / 2
            if obs.distribution.robust:
                log_proposal = np.logaddexp(log_proposal, log_noise)
            move = z[:, :, 0] @ root
            prior.X[rows] += move
            misfit = obs.values - observe(states + move)
            log_factor[rows] = log_likelihood(obs, misfit) + log_noise - log_proposal
        return log_factor
