"""The particle filter with a Kalman filter on each particle."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.types import Array, Floats
from dalib.ensembles import weights
from dalib.ensembles.mixtures import log_normal_density
from dalib.experiments.twin.estimate import Assimilation, Estimate
from dalib.experiments.twin.scheme import Scheme, System
from dalib.models.base import Model


class KalmanPF(Scheme):
    """Each particle carries a covariance, and is drawn from its own unscented Kalman analysis.

    The weights make up for that, so it tends to Bayes's answer. They stay even only where the model's
    noise in one step is a good part of the forecast's error.
    """

    name: Literal["kalman_pf"] = "kalman_pf"
    citation: ClassVar[str] = (
        "Van der Merwe et al. (2000), as in Bocquet, Pires and Wu (2010), equation 54"
    )
    is_bayesian = True

    resample_below: float = Field(0.5, ge=0, le=1)
    """Resample when the effective share of members is below this."""

    def values(self, model: Model, members: int) -> int:
        return members * model.state_size * (2 * model.state_size + 1)

    def start(self, system: System, rng: np.random.Generator) -> Assimilation:
        return _Particles(system, self.resample_below, rng)


def _sigma_offsets(P: Floats) -> Floats:
    """(k, 2n, n): with equal weights they have the covariances P."""
    root = np.linalg.cholesky(P).mT * P.shape[1] ** 0.5
    return np.concatenate([root, -root], axis=1)


def _covariance(a: Floats, b: Floats) -> Floats:
    return (a - a.mean(axis=1, keepdims=True)).mT @ (b - b.mean(axis=1, keepdims=True)) / a.shape[1]


class _Particles:
    def __init__(self, system: System, resample_below: float, rng: np.random.Generator) -> None:
        self._system, self._below, self._rng, k = system, resample_below, rng, system.members
        assert system.model.noise is not None
        self._noise = system.model.noise
        self._states = system.mean + system.std * rng.standard_normal((k, len(system.mean)))
        self._P = np.tile(self._noise.dense(), (k, 1, 1))
        self._log_weights = np.full(k, -np.log(k))

    def _step(self) -> Floats:
        """Forecast the covariances, and return where the model takes the particles."""
        model, points = self._system.model, self._states[:, None] + _sigma_offsets(self._P)
        moved = model.step(points.reshape(-1, points.shape[2]), 1).reshape(points.shape)
        self._P = _covariance(moved, moved) + self._noise.dense()
        if not np.isfinite(self._P).all():
            raise FloatingPointError("the forecast is not finite")
        return model.step(self._states, 1)

    def _propose(self, forecast: Floats, y: Floats) -> None:
        system, offsets = self._system, _sigma_offsets(self._P)
        seen = system.observe(forecast[:, None] + offsets)
        total, cross = (
            _covariance(seen, seen) + np.diag(system.variance),
            _covariance(seen, offsets),
        )
        gain = np.linalg.solve(total, cross)
        self._P = self._P - cross.mT @ gain
        draws = np.linalg.cholesky(self._P) @ self._rng.standard_normal((*forecast.shape, 1))
        move = ((y - seen.mean(axis=1))[:, None] @ gain + draws.mT)[:, 0]
        self._states = forecast + move
        self._log_weights = weights.normalised(
            self._log_weights
            + system.log_likelihood(self._states, y)
            - np.square(self._noise.whiten(move)).sum(axis=1) / 2
            - log_normal_density(draws.mT, self._P)[:, 0]
        )

    def _resample(self) -> None:
        w = np.exp(self._log_weights)
        if weights.effective_size(w) < self._below * len(w):
            parents = weights.resample(w, "systematic", self._rng)
            self._states, self._P = self._states[parents], self._P[parents]
            self._log_weights = np.full(len(w), -np.log(len(w)))

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        system, rng, k = self._system, self._rng, len(self._states)
        free = system.model.advance(self._states, system.steps * len(observations), rng)
        background = np.exp(self._log_weights) @ free
        for time, y in enumerate(observations, 1):
            self._resample()
            for step in range(1, system.steps + 1):
                forecast = self._step()
                if step == system.steps and (system.use_all or time == len(observations)):
                    self._propose(forecast, y)
                else:
                    self._states = forecast + self._noise.draw(k, rng)
        w = np.exp(self._log_weights)
        figures = {"effective_sample_size": weights.effective_size(w), "largest_weight": w.max()}
        mean, variance = weights.moments(self._states, w)
        return Estimate(background, mean, variance, self._states, self._log_weights, figures)

    def saved(self) -> dict[str, Array]:
        return {"states": self._states, "P": self._P, "log_weights": self._log_weights}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._states, self._P, self._log_weights = saved["states"], saved["P"], saved["log_weights"]
