"""The variance limit on the linear oscillators, without sampling (Gottwald et al., 2011, section 4).

With many members, a filter's covariance follows the Kalman recursion, inflated and limited. Its
gains are then fixed, so the truth and the analysis together are one linear, noisy system.
"""

from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.linalg import solve_discrete_lyapunov

from dalib.core.types import Floats
from dalib.experiments.study import Cost, Monitor, Study, Summarised, Unit
from dalib.models.noisy import Oscillators

_MOST_CYCLES = 200_000
_H, _UNOBSERVED = np.eye(4)[:2], np.eye(4)[2:]
Factor = Annotated[float, Field(ge=1, le=100)]


def _settled(model: Oscillators, R: float, inflation: float, limits: bool) -> tuple[Floats, ...]:
    """The analysis covariance, and the gains on the observations and on the climate's mean."""
    L, Q, P = model.step(np.eye(4), 1).T, model.noise.dense(), model.stationary
    climate = P[2, 2]
    for _ in range(_MOST_CYCLES):
        precision = np.linalg.inv(inflation * (L @ P @ L.T + Q)) + _H.T @ _H / R
        pull = limits * max(1 / climate - 1 / np.linalg.inv(precision)[2, 2], 0)  # equation 11
        precision += pull * _UNOBSERVED.T @ _UNOBSERVED
        P, last = np.asarray(np.linalg.inv(precision), np.float64), P
        if not 1e-12 * P[2, 2] < np.abs(P - last).max() < 1e12:
            break
    settled = 1.0 if np.abs(P - last).max() <= 1e-12 * P[2, 2] else np.nan
    return P * settled, P @ _H.T / R * settled, P @ _UNOBSERVED.T * pull


def errors(
    model: Oscillators, R: float, inflation: float, limits: bool, members: int
) -> tuple[float, ...]:
    """The unobserved mean square error, exactly and by equation 23; whether the limit acts; and the
    error by equation 21. For the ETKF, both are equation 19.
    """
    P, K, towards = _settled(model, R, inflation, limits)
    if np.isnan(P).any():
        return np.nan, np.nan, False, np.nan
    L, Q, rest = model.step(np.eye(4), 1).T, model.noise.dense(), np.eye(4) - K @ _H
    drawn = towards @ _UNOBSERVED
    moves = np.block([[L, 0 * L], [K @ _H @ L, (rest - drawn) @ L]])
    forced, observed = np.vstack([np.eye(4), K @ _H]), np.vstack([0 * K, K])
    joint = solve_discrete_lyapunov(moves, forced @ Q @ forced.T + R * observed @ observed.T)
    forecast = L @ P @ L.T + Q  # the paper takes P for the true covariance
    by_23 = rest @ forecast @ rest.T + R * K @ K.T
    # The forecast's mean has the variance of equation 22, and in the cross term is the last error / k.
    by_21 = by_23 + (drawn @ forecast + 2 * rest @ L @ P) @ drawn.T / members
    exact = joint[2, 2] - 2 * joint[2, 6] + joint[6, 6]
    return exact, by_23[2, 2], bool(towards.any()), by_21[2, 2]


def critical_interval(model: Oscillators, inflation: float) -> float:
    coupling, gamma_x, gamma_y = np.array([model.coupling, model.gamma_x, model.gamma_y])
    above = inflation * coupling**2 + 4 * gamma_x * gamma_y * (1 - inflation)  # equation 15
    return float(above / (2 * gamma_x * (1 + gamma_y**2)))


class OscillatorSkill(Study):
    """The ETKF's squared error over the VLKF's on the unobserved oscillator, without sampling."""

    kind: Literal["oscillator_skill"] = "oscillator_skill"

    model: Oscillators = Oscillators()
    """Its `dt` is the time between observations."""

    variance: float = Field(0.25, ge=1e-6, le=1e6)
    """The variance of the errors in observing x."""

    gamma_y: list[Annotated[float, Field(gt=0)]] | None = Field(None, min_length=1, max_length=200)
    """Values to try in place of the model's."""

    inflation: list[Factor] = Field([1.0], min_length=1, max_length=20)

    ensemble_size: int = Field(20, ge=2, le=10**8)
    """The members in the paper's equation 21. The other figures are for infinitely many."""

    def _setting(self, index: int) -> tuple[float, Oscillators]:
        dampings = self.gamma_y or [self.model.gamma_y]
        row, column = divmod(index, len(dampings))
        model = Oscillators.parse(self.model.model_dump() | {"gamma_y": dampings[column]})
        return self.inflation[row], model

    def count_units(self) -> int:
        return len(self.inflation) * len(self.gamma_y or [0])

    def cost(self) -> Cost:
        return Cost(5e7 * self.count_units())

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        inflation, model = self._setting(index)
        etkf, (*vlkf, by_21) = (
            errors(model, self.variance, inflation, limits, self.ensemble_size)
            for limits in (False, True)
        )
        figures = np.array([etkf[0], vlkf[0], etkf[1], *vlkf[1:]])
        return {"figures": figures, "by_21": np.array(by_21)}

    def summarise(self, units: Iterator[Unit]) -> Summarised:
        runs = []
        for index, unit in enumerate(units):
            inflation, model = self._setting(index)
            etkf, vlkf, by_19, by_23, limited = unit["figures"]
            run = {
                "label": f"inflation {inflation:g}, gamma_y {model.gamma_y:g}",
                "inflation": inflation,
                "gamma_y": model.gamma_y,
                "etkf_rmse": etkf**0.5,
                "vlkf_rmse": vlkf**0.5,
                "skill": etkf / vlkf,
                "skill_by_paper": by_19 / by_23,
                "finite_skill_by_paper": by_19 / unit.get("by_21", np.nan),
                "limited": bool(limited),
                "critical_interval": critical_interval(model, inflation),
            }
            runs.append(run)
        unsettled = [run["label"] for run in runs if np.isnan(run["skill"])]
        message = f"A filter's covariance does not settle at {'; '.join(unsettled[:5])}."
        warnings = [{"code": "not_settled", "message": message}] * bool(unsettled)
        return {"runs": runs, "warnings": warnings}, {}
