"""Baselines that carry one state: interpolation from the climate, and variational methods."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

from dalib.core.covariance import Covariance, VectorOrTable, as_covariance
from dalib.core.types import Array, Floats
from dalib.ensembles.weights import compact_root
from dalib.experiments.twin.scheme import Assimilation, Estimate, Scheme, SchemeInputs
from dalib.filters.base import CLIMATE_MOMENTS
from dalib.filters.vlkf import VarianceLimit
from dalib.models.base import Model
from dalib.solvers.gain import Gain, refuse_large

ByStep = Mapping[int, Floats]

_MOST_ITERATIONS = 500


class ClimateOI(Scheme):
    """Baseline: optimal interpolation of each time's observations into the climate, with no forecast.

    A filter that does not beat it gains nothing from the model's dynamics.
    """

    name: Literal["climate_oi"] = "climate_oi"
    citation: ClassVar[str] = "Gandin (1963), Objective Analysis of Meteorological Fields"
    forecasts = False

    def start(self, inputs: SchemeInputs, rng: np.random.Generator) -> Assimilation:
        refuse_large(self.name, len(inputs.index), "observations")
        return _Interpolation(inputs)


class _Interpolation(Assimilation):
    def __init__(self, inputs: SchemeInputs) -> None:
        climate, self._index = inputs.model.climate(), inputs.index
        self._mean, anomalies = climate.mean, climate.samples - climate.samples.mean(axis=0)
        root = anomalies * (inputs.inflation / (len(anomalies) - 1)) ** 0.5
        cross = root.T @ root[:, self._index]
        self._gain = Gain(cross, cross[self._index], Covariance(inputs.variance))
        self._variance = np.maximum(np.square(root).sum(axis=0) - self._gain.distance(cross), 0)

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        increment = self._gain(observations[-1] - self._mean[self._index])
        return Estimate(self._mean, self._mean + increment, self._variance)


def _noise_root(inputs: SchemeInputs) -> Array | None:
    noise = inputs.model.noise
    return None if noise is None else np.linalg.cholesky(noise.dense()).T


class _SquareRootFilter(Assimilation):
    """A mean, and rows F with F'F its error covariance, which the tangent model carries."""

    checkpointed = ("mean", "root")

    def __init__(self, inputs: SchemeInputs, root: Floats, with_noise: bool) -> None:
        self._inputs, self.mean, self.root = inputs, inputs.members[0], root
        self._noise = _noise_root(inputs) if with_noise else None

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        inputs, x, F = self._inputs, self.mean, self.root * self._inputs.inflation**0.5
        background = inputs.model.step(x[None], inputs.steps * len(observations))[0]
        for time, y in enumerate(observations, 1):
            for _ in range(inputs.steps):
                x, F = inputs.model.step(x[None], 1)[0], inputs.differentiable.tangent(x, F)
                F = F if self._noise is None else compact_root(np.vstack([F, self._noise]))
            if inputs.use_all or time == len(observations):
                x, F = self._analysed(x, F, y)
        self.mean, self.root = x, F
        return Estimate(background, x, np.square(F).sum(axis=0))

    def _analysed(self, x: Floats, F: Floats, y: Floats) -> tuple[Floats, Floats]:
        index, std = self._inputs.index, self._inputs.variance**0.5
        S, d = F[:, index] / std, (y - x[index]) / std
        values, U = np.linalg.eigh(np.eye(len(F)) + S @ S.T)
        F = (U / np.sqrt(values)).T @ F
        return x + (d @ S.T @ U / np.sqrt(values)) @ F, F


class _LimitedFilter(_SquareRootFilter):
    """Whitened by the climate, a direction of variance v > 1 is drawn to it with the gain 1 - 1/v."""

    def __init__(self, inputs: SchemeInputs, limit: VarianceLimit) -> None:
        super().__init__(inputs, np.diag(inputs.std), with_noise=True)
        unobserved = np.setdiff1d(np.arange(n := len(self.mean)), inputs.index)
        self._pseudo_observables = limit.pseudo_observables(n, unobserved)

    def _analysed(self, x: Floats, F: Floats, y: Floats) -> tuple[Floats, Floats]:
        (x, F), (h, mean, climate) = super()._analysed(x, F, y), self._pseudo_observables
        S, d = climate.whiten(h(F)), climate.whiten(mean - h(x))
        values, U = np.linalg.eigh(S @ S.T)
        v = np.maximum(values, 1)
        F = (U / np.sqrt(v)).T @ F
        return x + (d @ S.T @ U * (1 - 1 / v) / np.sqrt(v)) @ F, F


class EKF(Scheme):
    """Extended Kalman filter. On a linear model it is the exact Kalman filter."""

    name: Literal["ekf"] = "ekf"
    citation: ClassVar[str] = "Jazwinski (1970), Stochastic Processes and Filtering Theory"

    def start(self, inputs: SchemeInputs, rng: np.random.Generator) -> Assimilation:
        return _SquareRootFilter(inputs, np.diag(inputs.std), with_noise=True)


class VLEKF(VarianceLimit, Scheme):
    """The extended Kalman filter, with unobserved values held within their climate's variance."""

    name: Literal["vlekf"] = "vlekf"
    citation: ClassVar[str] = (
        "Gottwald, Mitchell and Reich (2011), Monthly Weather Review 139, section 6"
    )
    from_model = CLIMATE_MOMENTS

    def check(self, model: Model) -> None:
        absent = (name for name, _ in self.from_model if getattr(self, name) is None)
        self.model_copy(update=dict.fromkeys(absent, 1.0)).pseudo_observables(model.state_size)

    def start(self, inputs: SchemeInputs, rng: np.random.Generator) -> Assimilation:
        return _LimitedFilter(inputs, self)


class UnstableSubspace(Scheme):
    """Assimilation in the unstable subspace: the EKF, confined to a few growing directions."""

    name: Literal["aus"] = "aus"
    citation: ClassVar[str] = "Bocquet, Pires and Wu (2010), Monthly Weather Review 138, section 5a"

    directions: int = Field(15, ge=1)
    """At least the number of Lyapunov exponents that are not negative."""

    def start(self, inputs: SchemeInputs, rng: np.random.Generator) -> Assimilation:
        n = inputs.model.state_size
        basis = np.linalg.qr(rng.standard_normal((n, min(self.directions, n))))[0].T
        root = basis * inputs.std * (n / len(basis)) ** 0.5
        return _SquareRootFilter(inputs, root, with_noise=False)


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

    def start(self, inputs: SchemeInputs, rng: np.random.Generator) -> Assimilation:
        return Var4DAssimilation(self, inputs)


class Var4DAssimilation(Assimilation):
    """The controls are rows in units of their prior errors: the first state, then each step's noise."""

    checkpointed = ("mean",)

    def __init__(self, options: Var4D, inputs: SchemeInputs) -> None:
        self._options, self._inputs, self.mean = options, inputs, inputs.members[0]
        B = as_covariance(options.B, "method.B", len(self.mean))
        root = np.diag(B.std) if B.matrix is None else B.factor
        self._root = (options.scale * inputs.inflation) ** 0.5 * root.T
        self._noise = _noise_root(inputs) if options.constraint == "weak" else None

    def _trajectory(self, controls: Floats, steps: int) -> list[Floats]:
        states = [self.mean + controls[0] @ self._root]
        for step in range(1, steps + 1):
            state = self._inputs.model.step(states[-1][None], 1)[0]
            states.append(state if self._noise is None else state + controls[step] @ self._noise)
        return states

    def _gradient(self, states: list[Floats], misfits: ByStep, size: int) -> Floats:
        """The gradient of the observations' cost by the controls, from the misfits by step."""
        inputs, pull = self._inputs, np.zeros(len(self.mean))
        gradient = np.zeros(size).reshape(-1, len(pull))
        for step in range(max(misfits), 0, -1):
            if step in misfits:
                np.add.at(pull, inputs.index, misfits[step] / inputs.variance)
            if self._noise is not None:
                gradient[step] = self._noise @ pull
            pull = inputs.differentiable.adjoint(states[step - 1], pull)
        gradient[0] = self._root @ pull
        return gradient.ravel()

    def cost(self, flat: Floats, observations: ByStep) -> tuple[float, Floats]:
        """The cost and its gradient, for observations by step."""
        inputs = self._inputs
        states = self._trajectory(flat.reshape(-1, len(self.mean)), max(observations))
        misfits = {step: states[step][inputs.index] - y for step, y in observations.items()}
        total = (flat @ flat + (np.square(list(misfits.values())) / inputs.variance).sum()) / 2
        gradient = flat + self._gradient(states, misfits, len(flat))
        return (float(total), gradient) if np.isfinite(total + gradient.sum()) else (1e100, flat)

    def _outer_loop(self, flat: Floats, observations: ByStep) -> tuple[Floats, int]:
        """One Gauss-Newton step by conjugate gradients, and their number."""
        inputs, shape, steps = self._inputs, (-1, len(self.mean)), max(observations)
        states, count = self._trajectory(flat.reshape(shape), steps), [0]

        def hessian(vector: Floats) -> Floats:
            controls, observed = vector.reshape(shape), {}
            change = controls[0] @ self._root
            for step in range(1, steps + 1):
                change = inputs.differentiable.tangent(states[step - 1], change)
                change = change if self._noise is None else change + controls[step] @ self._noise
                if step in observations:
                    observed[step] = change[inputs.index]
            count[0] += 1
            return vector + self._gradient(states, observed, len(vector))

        total, gradient = self.cost(flat, observations)
        if total >= 1e100:
            raise FloatingPointError("the outer loops diverged")
        operator = LinearOperator((len(flat), len(flat)), hessian, dtype=np.float64)
        return flat - cg(operator, gradient, rtol=1e-8, maxiter=_MOST_ITERATIONS)[0], count[0]

    def _minimise(self, flat: Floats, observations: ByStep) -> tuple[Floats, list[int]]:
        """The best controls, and the iterations of each minimisation."""
        if self._options.outer_loops is None:
            limits = {"maxiter": _MOST_ITERATIONS, "gtol": 1e-6, "ftol": 1e-13}
            minimum = minimize(self.cost, flat, (observations,), "L-BFGS-B", True, options=limits)
            return minimum.x, [minimum.nit]
        counts = []
        for _ in range(self._options.outer_loops):
            flat, count = self._outer_loop(flat, observations)
            counts.append(count)
        return flat, counts

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        inputs, n = self._inputs, len(self.mean)
        by_step = [(inputs.steps * time, y) for time, y in enumerate(observations, 1)]
        by_step = by_step if inputs.use_all else by_step[-1:]
        steps, iterations = by_step[-1][0], list[int]()
        controls = np.zeros((1 if self._noise is None else steps + 1) * n)
        background = self._trajectory(controls.reshape(-1, n), steps)[-1]
        for count in range(1 if self._options.quasi_static else len(by_step), len(by_step) + 1):
            controls, counts = self._minimise(controls, dict(by_step[:count]))
            iterations += counts
        cost = self.cost(controls, dict(by_step))[0]
        self.mean = self._trajectory(controls.reshape(-1, n), steps)[-1]
        unconverged = iterations[-1] >= _MOST_ITERATIONS
        figures = {"iterations": sum(iterations), "cost": cost, "unconverged": unconverged}
        return Estimate(background, self.mean, np.full(n, np.nan), figures=figures)
