"""Smoothers, whose observations also correct earlier times. They run in experiments only."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.arrays import all_finite
from dalib.core.types import Floats
from dalib.experiments.twin.scheme import Assimilation, Estimate, Scheme, SchemeInputs
from dalib.filters.base import Needs, Rotating, TransformFilter
from dalib.solvers.draws import rotated

Lag = Annotated[int, Field(ge=1, le=1000)]


class EnKS(Rotating, TransformFilter):
    """Ensemble Kalman smoother: the ETKF, whose transform is also applied to earlier analyses."""

    name: Literal["enks"] = "enks"
    citation: ClassVar[str] = "Evensen and van Leeuwen (2000), Monthly Weather Review 128"

    lag: Lag = 1
    """The number of earlier analyses that are corrected."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, earlier_times=True, weights_only=False)


class IEnKS(Scheme):
    """Iterative ensemble Kalman smoother: it fits the start of a window to the observations at its end."""

    name: Literal["ienks"] = "ienks"
    citation: ClassVar[str] = "Bocquet and Sakov (2014), Quarterly Journal of the RMS 140"

    lag: Lag = 1
    """The window's length, in cycles."""

    iterations: int = Field(10, ge=1, le=1000)
    """Each runs the ensemble through the window."""

    mda: bool = False
    """Assimilate in each iteration, with R times their number, in place of Gauss-Newton steps."""

    rotate: bool = False
    """Rotate the members at random, keeping their mean and covariance."""

    def start(self, inputs: SchemeInputs, rng: np.random.Generator) -> Assimilation:
        return _IterativeSmoother(self, inputs, rng)


class _IterativeSmoother(Assimilation):
    """Member i of an iterate is mean + (w + T_i) X, for the window's first mean and perturbations X."""

    checkpointed = ("states", "behind")

    def __init__(self, options: IEnKS, inputs: SchemeInputs, rng: np.random.Generator) -> None:
        self._options, self._inputs, self._rng = options, inputs, rng
        self.states, self.behind = inputs.members, 0  # cycles from those to the last observations

    def _forecast(self, members: Floats, steps: int) -> Floats:
        members = self._inputs.model.step(members, steps)
        if not all_finite(members):
            raise FloatingPointError("the forecast is not finite")
        return members

    def _fit(self, y: Floats, steps: int) -> tuple[Floats, Floats]:
        """The analysis at the window's start, and the mean of the first forecast."""
        k, mean, count = len(self.states), self.states.mean(axis=0), self._options.iterations
        X, std = (self.states - mean) * self._inputs.inflation**0.5, np.sqrt(self._inputs.variance)
        w, T, T_inverse = np.zeros(k), np.eye(k), np.eye(k)
        for iteration in range(count):
            forecast = self._forecast(mean + (w + T) @ X, steps)
            if not iteration:
                background = forecast.mean(axis=0)
            observed = self._inputs.observe(forecast) / std
            Y, d = observed - observed.mean(axis=0), y / std - observed.mean(axis=0)
            if self._options.mda:  # an ETKF of the iterate
                values, U = np.linalg.eigh(Y @ Y.T / (count * (k - 1)) + np.eye(k))
                w = w + (Y @ d / (count * (k - 1))) @ (U / values) @ U.T @ T
                T = (U / np.sqrt(values)) @ U.T @ T
            else:
                S = T_inverse @ Y  # the sensitivity to w
                values, U = np.linalg.eigh(S @ S.T / (k - 1) + np.eye(k))
                w = w + (S @ d / (k - 1) - w) @ (U / values) @ U.T
                T, T_inverse = (U / np.sqrt(values)) @ U.T, (U * np.sqrt(values)) @ U.T
        return mean + (w + T) @ X, background

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        self.behind += 1
        steps = self._inputs.steps * len(observations)  # of one cycle
        start, background = self._fit(observations[-1], self.behind * steps)
        members, mean = self._forecast(start, self.behind * steps), start.mean(axis=0)
        X = (start - mean) * self._inputs.posterior_inflation**0.5
        self.states = mean + (rotated(X, self._rng) if self._options.rotate else X)
        smoothed = None
        if self.behind == self._options.lag:
            smoothed, self.states = start, self._inputs.model.step(self.states, steps)
            self.behind -= 1
        variance = members.var(axis=0, ddof=1)
        return Estimate(background, members.mean(axis=0), variance, members, smoothed=smoothed)
