"""Filters for a small, noisy model that tend to Bayes's answer: on a grid, and with particles."""

import functools
from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.errors import InputError, UnsupportedError
from dalib.core.types import Floats
from dalib.ensembles import weights
from dalib.ensembles.weights import effective_size, moments, normalised, resample
from dalib.experiments.twin.scheme import Assimilation, Estimate, Scheme, SchemeInputs
from dalib.models.base import Model

_MOST_POINTS = {1: 4000, 2: 200}  # along an axis, by the number of axes
_NEGLIGIBLE = 1e-4  # of the probability


class FokkerPlanck(Scheme):
    """The density itself on a grid, for a noisy model of one or two values. It is the reference."""

    name: Literal["fokker_planck"] = "fokker_planck"
    citation: ClassVar[str] = (
        "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, equations 8 and 9"
    )
    is_bayesian = True

    limits: list[tuple[float, float]] | None = None
    """The grid's ends for each value. By default the climate's range, and twice its spread beyond."""

    spacing: float | None = Field(None, gt=0)
    """The grid's step: by default the least deviation of noise and errors, halved for one value."""

    def check(self, model: Model) -> None:
        n, noise = model.state_size, model.noise
        if n > 2 or (noise is not None and noise.matrix is not None):
            detail = "'fokker_planck' needs a model of one or two values, with independent noise."
            raise UnsupportedError(detail, field="model")
        if self.limits is not None and [low < high for low, high in self.limits] != [True] * n:
            detail = f"method.limits needs a lower and an upper one for each of {n} values."
            raise InputError(detail, field="method.limits")

    def values(self, model: Model, members: int) -> int:
        return 500 if model.state_size == 1 else 20_000

    def axes(self, inputs: SchemeInputs, noise: Floats) -> list[Floats]:
        climate, n = inputs.model.climate(), len(noise)
        margin = 2 * np.sqrt(climate.variance)
        ends = climate.samples.min(axis=0) - margin, climate.samples.max(axis=0) + margin
        limits = self.limits or np.column_stack(ends)
        if self.spacing and self.spacing > (finest := noise.min()):
            detail = f"method.spacing must be at most {finest:.3g}, the spread of a step's noise."
            raise InputError(detail, field="method.spacing")
        spacing = self.spacing or min(noise.min(), inputs.variance.min() ** 0.5) * n / 2
        counts = np.ceil(np.ptp(limits, axis=1) / spacing) + 1
        if counts.max() > _MOST_POINTS[n]:
            raise InputError(
                f"The grid would have {counts.max():,.0f} points along an axis, and may have "
                f"{_MOST_POINTS[n]:,}. Narrow method.limits, or take longer steps with more noise.",
                field="method.limits",
            )
        return list(map(np.linspace, *np.transpose(limits), counts.astype(np.int64)))

    def start(self, inputs: SchemeInputs, rng: np.random.Generator) -> Assimilation:
        assert inputs.model.noise is not None
        return _Density(inputs, self.axes(inputs, inputs.model.noise.std), rng)


class _Density(Assimilation):
    """Each step carries every cell along the model and spreads it by the noise.

    That solves the Fokker-Planck equation for the model as it is stepped, with no error from a time
    step of its own. Cells no wider than a Gaussian's standard deviation give its integral to 1e-8.
    """

    checkpointed = ("mass",)

    def __init__(self, inputs: SchemeInputs, axes: list[Floats], rng: np.random.Generator) -> None:
        self._inputs, self._rng, noise = inputs, rng, inputs.model.noise
        assert noise is not None
        self._points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        self._cell = np.array([axis[1] - axis[0] for axis in axes])
        moved = np.nan_to_num(inputs.model.step(self._points, 1), nan=np.inf)
        self._spread = []  # (points, points of the axis): where each point's probability goes
        for axis, centre, std, cell in zip(axes, moved.T, noise.std, self._cell, strict=True):
            exponent = np.minimum(np.square((axis - centre[:, None]) / std) / 2, 200)
            self._spread.append(np.exp(-exponent) * (cell / std) / (2 * np.pi) ** 0.5)
        distance = np.square((self._points - inputs.members[0]) / inputs.std).sum(axis=1)
        self.mass = np.exp(normalised(-distance / 2))
        ends = [np.isin(np.arange(len(axis)), (0, len(axis) - 1)) for axis in axes]
        self._rim = functools.reduce(np.logical_or.outer, ends).ravel()

    def _forecast(self, mass: Floats) -> Floats:
        first, *second = self._spread
        for _ in range(self._inputs.steps):
            mass = np.maximum(mass, 1e-100)  # smaller numbers would only slow the products
            mass = (first.T @ (mass[:, None] * second[0])).ravel() if second else mass @ first
        return mass

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        inputs, points, free = self._inputs, self._points, self.mass
        for time, y in enumerate(observations, 1):
            mass, was_free = self._forecast(self.mass), free is self.mass
            free, lost = mass if was_free else self._forecast(free), 1 - mass.sum()
            if inputs.use_all or time == len(observations):
                mass = np.exp(normalised(np.log(mass) + inputs.log_likelihood(points, y)))
            if lost > _NEGLIGIBLE or mass[self._rim].sum() > _NEGLIGIBLE:
                raise FloatingPointError("the density left its grid: widen method.limits")
            self.mass = mass
        if self.mass.max() > 0.9:
            raise FloatingPointError("the density fell into one cell: lower method.spacing")
        mean = self.mass @ points
        members = points[resample(self.mass, "systematic", self._rng, len(inputs.members))]
        members += self._cell * self._rng.uniform(-0.5, 0.5, members.shape)
        return Estimate(free @ points, mean, self.mass @ (points - mean) ** 2, members)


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

    def start(self, inputs: SchemeInputs, rng: np.random.Generator) -> Assimilation:
        return _Particles(inputs, self.resample_below, rng)


def _sigma_offsets(P: Floats) -> Floats:
    """Sigma points (k, 2n, n) about zero. With equal weights they have the covariances P."""
    root = np.linalg.cholesky(P).mT * P.shape[1] ** 0.5
    return np.concatenate([root, -root], axis=1)


def _covariance(a: Floats, b: Floats) -> Floats:
    return (a - a.mean(axis=1, keepdims=True)).mT @ (b - b.mean(axis=1, keepdims=True)) / a.shape[1]


class _Particles(Assimilation):
    checkpointed = ("states", "P", "log_weights")

    def __init__(self, inputs: SchemeInputs, below: float, rng: np.random.Generator) -> None:
        self._inputs, self._below, self._rng, k = inputs, below, rng, len(inputs.members)
        assert inputs.model.noise is not None
        self._noise = inputs.model.noise
        self.states = inputs.members[0] + inputs.std * rng.standard_normal(inputs.members.shape)
        self.P = np.tile(self._noise.dense(), (k, 1, 1))
        self.log_weights = np.full(k, -np.log(k))

    def _step(self) -> Floats:
        """Forecast the covariances, and return where the model takes the particles."""
        model, points = self._inputs.model, self.states[:, None] + _sigma_offsets(self.P)
        moved = model.step(points.reshape(-1, points.shape[2]), 1).reshape(points.shape)
        self.P = _covariance(moved, moved) + self._noise.dense()
        if not np.isfinite(self.P).all():
            raise FloatingPointError("the forecast is not finite")
        return model.step(self.states, 1)

    def _propose(self, forecast: Floats, y: Floats) -> None:
        inputs, offsets = self._inputs, _sigma_offsets(self.P)
        Y = inputs.observe(forecast[:, None] + offsets)
        total, cross = _covariance(Y, Y) + np.diag(inputs.variance), _covariance(Y, offsets)
        gain = np.linalg.solve(total, cross)
        self.P = self.P - cross.mT @ gain
        draws = np.linalg.cholesky(self.P) @ self._rng.standard_normal((*forecast.shape, 1))
        move = ((y - Y.mean(axis=1))[:, None] @ gain + draws.mT)[:, 0]
        self.states = forecast + move
        self.log_weights = normalised(
            self.log_weights
            + inputs.log_likelihood(self.states, y)
            - np.square(self._noise.whiten(move)).sum(axis=1) / 2
            - weights.log_normal_density(draws.mT, self.P)[:, 0]
        )

    def _resample(self) -> None:
        w = np.exp(self.log_weights)
        if effective_size(w) < self._below * len(w):
            parents = resample(w, "systematic", self._rng)
            self.states, self.P = self.states[parents], self.P[parents]
            self.log_weights = np.full(len(w), -np.log(len(w)))

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        inputs, rng, k = self._inputs, self._rng, len(self.states)
        free = inputs.model.advance(self.states, inputs.steps * len(observations), rng)
        background = np.exp(self.log_weights) @ free
        for time, y in enumerate(observations, 1):
            self._resample()
            for step in range(1, inputs.steps + 1):
                forecast = self._step()
                if step == inputs.steps and (inputs.use_all or time == len(observations)):
                    self._propose(forecast, y)
                else:
                    self.states = forecast + self._noise.draw(k, rng)
        w = np.exp(self.log_weights)
        figures = {"effective_sample_size": effective_size(w), "largest_weight": w.max()}
        mean, variance = moments(self.states, w)
        return Estimate(background, mean, variance, self.states, self.log_weights, figures)
