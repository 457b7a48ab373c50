"""Baselines that carry one state, and need the model's derivative. They run in experiments only."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

from dalib.core.numbers import VectorOrTable, as_covariance
from dalib.core.types import Array, Floats
from dalib.ensembles.weights import compact_root
from dalib.experiments.twin.estimate import Assimilation, Estimate
from dalib.experiments.twin.scheme import Scheme, System

_MOST_ITERATIONS = 500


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
                x, F = system.model.step(x[None], 1)[0], system.differentiable.tangent(x, F)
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

    outer_loops: int | None = Field(None, ge=1, le=100)
    """Incremental 4D-Var: linearise the model this many times, and minimise each quadratic cost."""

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

    def _back(self, states: list[Floats], misfits: Mapping[int, Floats], size: int) -> Floats:
        """The gradient of the observations' cost by the controls, from the misfits by step."""
        system, pull = self._system, np.zeros(len(self._mean))
        gradient = np.zeros(size).reshape(-1, len(pull))
        for step in range(max(misfits), 0, -1):
            if step in misfits:
                np.add.at(pull, system.index, misfits[step] / system.variance)
            if self._noise is not None:
                gradient[step] = self._noise @ pull
            pull = system.differentiable.adjoint(states[step - 1], pull)
        gradient[0] = self._root @ pull
        return gradient.ravel()

    def cost(self, flat: Floats, observations: Mapping[int, Floats]) -> tuple[float, Floats]:
        """The cost and its gradient, for observations by step."""
        system = self._system
        states = self._trajectory(flat.reshape(-1, len(self._mean)), max(observations))
        misfits = {step: states[step][system.index] - y for step, y in observations.items()}
        total = (flat @ flat + (np.square(list(misfits.values())) / system.variance).sum()) / 2
        gradient = flat + self._back(states, misfits, len(flat))
        return (float(total), gradient) if np.isfinite(total + gradient.sum()) else (1e100, flat)

    def _outer_loop(self, flat: Floats, observations: Mapping[int, Floats]) -> tuple[Floats, int]:
        """One Gauss-Newton step by conjugate gradients, and their number."""
        system, shape, steps = self._system, (-1, len(self._mean)), max(observations)
        states, count = self._trajectory(flat.reshape(shape), steps), [0]

        def hessian(vector: Floats) -> Floats:
            controls, seen = vector.reshape(shape), {}
            change = controls[0] @ self._root
            for step in range(1, steps + 1):
                change = system.differentiable.tangent(states[step - 1], change)
                change = change if self._noise is None else change + controls[step] @ self._noise
                if step in observations:
                    seen[step] = change[system.index]
            count[0] += 1
            return vector + self._back(states, seen, len(vector))

        total, gradient = self.cost(flat, observations)
        if total >= 1e100:
            raise FloatingPointError("the outer loops diverged")
        operator = LinearOperator((len(flat), len(flat)), hessian, dtype=np.float64)
        return flat - cg(operator, gradient, rtol=1e-8, maxiter=_MOST_ITERATIONS)[0], count[0]

    def _minimise(
        self, flat: Floats, observations: Mapping[int, Floats]
    ) -> tuple[Floats, list[int]]:
        """Also the iterations of each minimisation."""
        if self._options.outer_loops is None:
            limits = {"maxiter": _MOST_ITERATIONS, "gtol": 1e-6, "ftol": 1e-13}
            found = minimize(self.cost, flat, (observations,), "L-BFGS-B", True, options=limits)
            return found.x, [found.nit]
        counts = []
        for _ in range(self._options.outer_loops):
            flat, count = self._outer_loop(flat, observations)
            counts.append(count)
        return flat, counts

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        system, n = self._system, len(self._mean)
        by_step = list({system.steps * time: y for time, y in enumerate(observations, 1)}.items())
        by_step = by_step if system.use_all else by_step[-1:]
        steps, iterations = by_step[-1][0], list[int]()
        controls = np.zeros((1 if self._noise is None else steps + 1) * n)
        background = self._trajectory(controls.reshape(-1, n), steps)[-1]
        for count in range(1 if self._options.quasi_static else len(by_step), len(by_step) + 1):
            controls, counts = self._minimise(controls, dict(by_step[:count]))
            iterations += counts
        cost = self.cost(controls, dict(by_step))[0]
        self._mean = self._trajectory(controls.reshape(-1, n), steps)[-1]
        unconverged = iterations[-1] >= _MOST_ITERATIONS
        figures = {"iterations": sum(iterations), "cost": cost, "unconverged": unconverged}
        return Estimate(background, self._mean, np.full(n, np.nan), figures=figures)

    def saved(self) -> dict[str, Array]:
        return {"mean": self._mean}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._mean = saved["mean"]
