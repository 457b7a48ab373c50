"""The maximum likelihood ensemble filter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from dalib.core.errors import NumericalError, UnsupportedError
from dalib.core.types import Floats
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters.base import KALMAN, BlockProblem, MethodReport, Needs, Setup
from dalib.filters.nongaussian import HeavyTailed
from dalib.observations.network import Innovations
from dalib.solvers.spectrum import Problems, Transform

_STEP = 1e-5  # in weights, for the central differences of a callable H
_MOST_STEPS = 200

Linearise = Callable[[Floats, bool], tuple[Floats, Floats | None]]
"""From weights (B, k) to H there (B, p) and, if asked, its derivative (B, k, p)."""


def _of_function(obs: Innovations) -> Callable[[Problems], Linearise]:
    function, arguments = obs.function, obs.arguments
    assert function is not None and arguments is not None
    centre, HX = arguments[0], arguments[1:]

    def for_domains(problems: Problems) -> Linearise:
        base, Y = centre[problems.obs], HX[:, problems.obs].transpose(1, 0, 2)

        def linearise(w: Floats, derivative: bool) -> tuple[Floats, Floats | None]:
            inner = base + (w[:, None] @ Y)[:, 0]
            return function(inner), Y * function.slope(inner)[:, None] if derivative else None

        return linearise

    return for_domains


def _of_callable(prior: PriorEnsemble, obs: Innovations) -> Callable[[Problems], Linearise]:
    observe, X = obs.observe, prior.X.copy()
    assert observe is not None

    def linearise(w: Floats, derivative: bool) -> tuple[Floats, Floats | None]:
        state = prior.mean + w @ X
        if not derivative:
            return observe(state), None
        Y = (observe(state + _STEP * X) - observe(state - _STEP * X)) / (2 * _STEP)
        return observe(state), (Y - Y.mean(axis=0))[None]

    return lambda _: linearise


class MLEF(HeavyTailed):
    """Maximum likelihood filter: it minimises with the nonlinear H itself, not with a regression.

    H is `obs_operator` after a linear one, or in Python any callable. With `alpha` above 0 it has
    the background term of `nongaussian_etkf`. The members are centred on the mode.
    """

    name: Literal["mlef"] = "mlef"
    citation = "Zupanski (2005), Monthly Weather Review 133"
    features = KALMAN - {"obs_ensemble", "anamorphosis", "lognormal"}

    alpha: float = Field(0.0, ge=0)
    """How heavy the tails of the background term are. 0 is Gaussian."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, exact_H=True, evaluates_H=True, weights_only=False)

    def check(self, setup: Setup) -> None:
        if setup.localization and setup.network.function is not None:
            raise UnsupportedError(
                "A local 'mlef' would call H anew for every point. Give a linear H and obs_operator.",
                field="localization",
            )
        if setup.features >= {"global_values", "nonlinear_H"}:
            detail = "Under obs_operator, a local 'mlef' cannot update global values. Use 'letkf'."
            raise UnsupportedError(detail, field="localization.global_variables")

    def update(self, block: BlockProblem) -> MethodReport:
        prior, obs = block.prior, block.obs
        if obs.function is None and (obs.linear is not None or obs.observe is None):
            block.solve(self.root)
            return MethodReport({"iterations": 1})
        model, steps = _of_callable(prior, obs) if obs.function is None else _of_function(obs), [0]
        block.domains.solve(
            prior.X, obs, lambda problems: self._minimise(problems, obs, model(problems), steps)
        )
        return MethodReport({"iterations": max(steps)})

    def _minimise(
        self, problems: Problems, obs: Innovations, linearise: Linearise, steps: list[int]
    ) -> Transform:
        """Gauss-Newton, with each step cut back until the cost falls."""
        y, k, whiten = obs.values[problems.obs], problems.members, problems.whiten

        def cost(w: Floats) -> Floats:
            misfit = whiten((y - linearise(w, False)[0])[:, None])[:, 0]
            return self.background_cost(np.linalg.norm(w, axis=1), k) + (misfit**2).sum(axis=1) / 2

        w, moving = np.zeros((len(y), k)), np.ones(len(y), np.bool_)
        for count in range(1, _MOST_STEPS + 1):
            value, derivative = linearise(w, True)
            assert derivative is not None
            S = whiten(derivative)
            d = (whiten((y - value)[:, None]) + w[:, None] @ S)[:, 0]
            transform = self.transform(replace(problems, S=S, d=d))
            step, now = transform.weights - w, cost(w)
            for _ in range(40):
                trial = cost(w + step)
                # A full step can swing from side to side for ever, so half of it must be no better.
                if (good := ~moving | ((trial <= now) & ~(cost(w + step / 2) < trial))).all():
                    break
                step[~good] /= 2
            moving &= good & (now - trial > 1e-15 * now)
            w = np.where(moving[:, None], w + step, w)
            if not moving.any():
                steps.append(count)
                return replace(transform, weights=w)
        raise NumericalError(f"The 'mlef' found no minimum in {_MOST_STEPS} steps.", field="method")
