"""The variance limit on the linear oscillators, without sampling (Gottwald et al., 2011, section 4).

With many members, a filter's covariance follows the Kalman recursion, inflated and limited. Its
gains are then fixed, so the truth and the analysis together are one linear, noisy system.
"""

from collections.abc import Iterator
from itertools import product
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from scipy.linalg import solve_discrete_lyapunov

from dalib.core.types import Array, Floats
from dalib.experiments.study import Monitor, Size, Study, Unit
from dalib.models.oscillators import Oscillators

_MOST_CYCLES = 200_000
_H, _UNSEEN = np.eye(4)[:2], np.eye(4)[2:]


def _settled(model: Oscillators, R: float, inflation: float, limits: bool) -> tuple[Floats, ...]:
    """The analysis covariance, and the gains on the observations and on the climate's mean."""
    L, Q, P = model.step(np.eye(4), 1).T, model.noise.dense(), model.stationary
    climate = P[2, 2]
    for _ in range(_MOST_CYCLES):
        precision = np.linalg.inv(inflation * (L @ P @ L.T + Q)) + _H.T @ _H / R
        pull = limits * max(1 / climate - 1 / np.linalg.inv(precision)[2, 2], 0)  # equation 11
        P, last = np.asarray(np.linalg.inv(precision + pull * _UNSEEN.T @ _UNSEEN), np.float64), P
        if not 1e-12 * P[2, 2] < np.abs(P - last).max() < 1e12:
            break
    settled = 1.0 if np.abs(P - last).max() <= 1e-12 * P[2, 2] else np.nan
    return P * settled, P @ _H.T / R * settled, P @ _UNSEEN.T * pull


def errors(
    model: Oscillators, R: float, inflation: float, limits: bool
) -> tuple[float, float, bool]:
    """The mean square of an unobserved value's error; the same by the paper; and if the limit acts."""
    P, K, towards = _settled(model, R, inflation, limits)
    if np.isnan(P).any():
        return np.nan, np.nan, False
    L, Q, rest = model.step(np.eye(4), 1).T, model.noise.dense(), np.eye(4) - K @ _H
    moves = np.block([[L, 0 * L], [K @ _H @ L, (rest - towards @ _UNSEEN) @ L]])
    forced, observed = np.vstack([np.eye(4), K @ _H]), np.vstack([0 * K, K])
    joint = solve_discrete_lyapunov(moves, forced @ Q @ forced.T + R * observed @ observed.T)
    paper = rest @ (L @ P @ L.T + Q) @ rest.T + R * K @ K.T  # which takes P for the error's own
    return joint[2, 2] - 2 * joint[2, 6] + joint[6, 6], paper[2, 2], bool(towards.any())


def critical_interval(model: Oscillators, inflation: float) -> float:
    """Equation 15."""
    above = inflation * model.coupling**2 + 4 * model.gamma_x * model.gamma_y * (1 - inflation)
    return above / (2 * model.gamma_x * (1 + model.gamma_y**2))


class OscillatorSkill(Study):
    """The ETKF's squared error over the VLKF's on the unobserved oscillator, for endless members."""

    kind: Literal["oscillator_skill"] = "oscillator_skill"

    model: Oscillators = Oscillators()
    """Its `dt` is the time between observations."""

    variance: float = Field(0.25, ge=1e-6, le=1e6)
    """Of the errors in observing x."""

    gamma_y: list[Annotated[float, Field(gt=0)]] | None = Field(None, min_length=1, max_length=200)
    """Values to try in place of the model's."""

    inflation: list[Annotated[float, Field(ge=1, le=100)]] = Field(
        [1.0], min_length=1, max_length=20
    )

    def _points(self) -> list[tuple[float, Oscillators]]:
        dampings, options = self.gamma_y or [self.model.gamma_y], self.model.model_dump()
        pairs = product(self.inflation, dampings)
        return [(factor, Oscillators.parse(options | {"gamma_y": own})) for factor, own in pairs]

    def count_units(self) -> int:
        return len(self.inflation) * len(self.gamma_y or [0])

    def size(self) -> Size:
        return Size(self.count_units(), 5e7 * self.count_units())

    def check(self) -> None:
        """Its options say all."""

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        inflation, model = self._points()[index]
        etkf, vlkf = (errors(model, self.variance, inflation, limits) for limits in (False, True))
        return {"figures": np.array([etkf[0], vlkf[0], etkf[1], *vlkf[1:]])}

    def summarise(self, units: Iterator[Unit]) -> tuple[dict[str, Any], dict[str, Array]]:
        runs = []
        for (inflation, model), unit in zip(self._points(), units, strict=True):
            etkf, vlkf, by_19, by_23, limited = unit["figures"]
            runs.append(
                {
                    "label": f"inflation {inflation:g}, gamma_y {model.gamma_y:g}",
                    "inflation": inflation,
                    "gamma_y": model.gamma_y,
                    "etkf_rmse": etkf**0.5,
                    "vlkf_rmse": vlkf**0.5,
                    "skill": etkf / vlkf,
                    "skill_by_paper": by_19 / by_23,
                    "limited": bool(limited),
                    "critical_interval": critical_interval(model, inflation),
                }
            )
        unsettled = [run["label"] for run in runs if np.isnan(run["skill"])]
        message = f"A filter's covariance does not settle at {'; '.join(unsettled[:5])}."
        warnings = [{"code": "not_settled", "message": message}] * bool(unsettled)
        return {"runs": runs, "warnings": warnings}, {}
