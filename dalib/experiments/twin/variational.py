"""Baselines that carry one state, and need the model's derivative. They run in experiments only."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.optimize import minimize

from dalib.core.numbers import VectorOrTable, as_covariance
from dalib.core.options import Options
from dalib.core.types import Array, Floats, Ints
from dalib.ensembles.weights import compact_root
from dalib.experiments.twin.estimate import Assimilation, Estimate
from dalib.models.base import Differentiable


@dataclass(frozen=True)
class System:
    """What a scheme is given."""

    model: Differentiable
    steps: int  # between observation times
    index: Ints
    variance: Floats
    use_all: bool  # or only the last time of a window
    inflation: float
    mean: Floats  # the first guess,
    std: Floats  # and its error


class Scheme(Options):
    name: str
    citation: ClassVar[str]
    from_model: ClassVar[tuple[tuple[str, str], ...]] = ()

    def start(self, system: System, rng: np.random.Generator) -> Assimilation:
        raise NotImplementedError


class _SquareRootFilter:
    """A mean, and rows F with F'F its error covariance, which the tangent model carries."""

    def __init__(self, system: System, root: Floats, with_noise: bool) -> None:
        self._system, self._mean, self._root, noise = system, system.mean, root, system.model.noise
        self._noise = np.linalg.cholesky(noise.dense()).T if noise and with_noise else None

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        system, x, F = self._system, self._mean, self._root * self._system.inflation**0.5
        background = system.model.step(x[None], system.steps * len(observations))[0]
        for time, y in enumerate(observations, 1):
            for _ in range(system.steps):
                x, F = system.model.step(x[None], 1)[0], system.model.tangent(x, F)
                F = F if self._noise is None else compact_root(np.vstack([F, self._noise]))
            if system.use_all or time == len(observations):
                S, d = (
                    F[:, system.index] / system.variance**0.5,
                    (y - x[system.index]) / system.variance**0.5,
                )
                values, U = np.linalg.eigh(np.eye(len(F)) + S @ S.T)
                F = (U / np.sqrt(values)).T @ F
                x = x + (d @ S.T @ U / np.sqrt(values)) @ F
        self._mean, self._root = x, F
        return Estimate(background, x, np.square(F).sum(axis=0))

    def saved(self) -> dict[str, Array]:
        return {"mean": self._mean, "root": self._root}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._mean, self._root = saved["mean"], saved["root"]


class EKF(Scheme):
    """Extended Kalman filter. On a linear model it is the exact Kalman filter."""

    name: Literal["ekf"] = "ekf"
    citation: ClassVar[str] = "Jazwinski (1970), Stochastic Processes and Filtering Theory"

    def start(self, system: System, rng: np.random.Generator) -> Assimilation:
        return _SquareRootFilter(system, np.diag(system.std), with_noise=True)


class UnstableSubspace(Scheme):
    """Assimilation in the unstable subspace: the EKF, confined to a few growing directions."""

    name: Literal["aus"] = "aus"
    citation: ClassVar[str] = "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, section 5a"

    directions: int = Field(15, ge=1)
    """At least the number of Lyapunov exponents that are not negative."""

    def start(self, system: System, rng: np.random.Generator) -> Assimilation:
        n = len(system.mean)
        basis = np.linalg.qr(rng.standard_normal((n, min(self.directions, n))))[0].T
        return _SquareRootFilter(
            system, basis * system.std * (n / len(basis)) ** 0.5, with_noise=False
        )


class Var4D(Scheme):
    """4D-Var over each window, with a static B at its start, minimised with the adjoint model."""

    name: Literal["4dvar"] = "4dvar"
    citation: ClassVar[str] = "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, section 3c"
    from_model = (("B", "covariance"),)

    B: VectorOrTable | None = None
    """One variance, one for each value, or the matrix. By default the climate's covariance."""

    scale: float = Field(1.0, gt=0)
    """A factor on B."""

    constraint: Literal["strong", "weak"] = "strong"
    """Weak also estimates the noise of each step, whose covariance is the forecast model's."""

    quasi_static: bool = False
    """Lengthen the window one observation time after another, to stay near the deepest minimum."""

    def start(self, system: System, rng: np.random.Generator) -> Assimilation:
        return Var4DAssimilation(self, system)


class Var4DAssimilation:
    """The controls are rows in units of their prior errors: the first state, then each step's noise."""

    def __init__(self, options: Var4D, system: System) -> None:
        self._options, self._system, self._mean = options, system, system.mean
        B, noise = as_covariance(options.B, "method.B", len(system.mean)), system.model.noise
        self._root = (options.scale * system.inflation) ** 0.5 * (
            np.diag(B.std) if B.matrix is None else B.factor
        ).T
        self._noise = (
            np.linalg.cholesky(noise.dense()).T if noise and options.constraint == "weak" else None
        )

    def _trajectory(self, controls: Floats, steps: int) -> list[Floats]:
        states = [self._mean + controls[0] @ self._root]
        for step in range(1, steps + 1):
            state = self._system.model.step(states[-1][None], 1)[0]
            states.append(state if self._noise is None else state + controls[step] @ self._noise)
        return states

    def cost(self, flat: Floats, observations: Mapping[int, Floats]) -> tuple[float, Floats]:
        """The cost and its gradient, for observations by step."""
        system, controls = self._system, flat.reshape(-1, len(self._mean))
        states = self._trajectory(controls, max(observations))
        total, gradient, pull = flat @ flat / 2, controls.copy(), np.zeros(len(self._mean))
        for step in range(max(observations), 0, -1):
            if step in observations:
                misfit = states[step][system.index] - observations[step]
                total += (misfit**2 / system.variance).sum() / 2
                np.add.at(pull, system.index, misfit / system.variance)
            if self._noise is not None:
                gradient[step] += self._noise @ pull
            pull = system.model.adjoint(states[step - 1], pull)
        gradient[0] += self._root @ pull
        return (
            (float(total), gradient.ravel())
            if np.isfinite(total + gradient.sum())
            else (1e100, flat)
        )

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        system, n = self._system, len(self._mean)
        by_step = list({system.steps * time: y for time, y in enumerate(observations, 1)}.items())
        by_step = by_step if system.use_all else by_step[-1:]
        steps, iterations = by_step[-1][0], 0
        controls = np.zeros((1 if self._noise is None else steps + 1) * n)
        background = self._trajectory(controls.reshape(-1, n), steps)[-1]
        for count in range(1 if self._options.quasi_static else len(by_step), len(by_step) + 1):
            limits = {"maxiter": 500, "gtol": 1e-6, "ftol": 1e-13}
            found = minimize(
                self.cost, controls, (dict(by_step[:count]),), "L-BFGS-B", True, options=limits
            )
            controls, iterations = found.x, iterations + found.nit
        self._mean = self._trajectory(controls.reshape(-1, n), steps)[-1]
        figures = {
            "iterations": iterations,
            "cost": float(found.fun),
            "unconverged": found.nit >= 500,
        }
        return Estimate(background, self._mean, np.full(n, np.nan), figures=figures)

    def saved(self) -> dict[str, Array]:
        return {"mean": self._mean}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._mean = saved["mean"]


SCHEMES: tuple[type[Scheme], ...] = (EKF, UnstableSubspace, Var4D)
