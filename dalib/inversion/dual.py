"""Newton's method on the dual cost, which has one unknown for each observation (equation 64)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq

from dalib.core.errors import InputError, NumericalError
from dalib.core.types import Floats
from dalib.inversion.laws import Law, Ramp

_MOST_STEPS = 500


@dataclass
class Dual:
    H: Any
    y: Floats
    prior: Law
    errors: Law
    steps: int = 0

    def cost(self, multipliers: Floats) -> float:
        return (
            self.prior.conjugate(multipliers @ self.H)
            + self.errors.conjugate(multipliers)
            - float(self.y @ multipliers)
        )

    def factored_hessian(self, slope: Floats, error_slope: Floats) -> Any:
        if slope.ndim == 2:
            hessian = self.H @ (self.H @ slope).T
        else:
            moving = np.flatnonzero(slope)
            root = (self.H if len(moving) == len(slope) else self.H[:, moving]) * np.sqrt(
                slope[moving]
            )
            hessian = (root @ root.T).toarray() if sparse.issparse(root) else root @ root.T
        hessian = hessian + (error_slope if error_slope.ndim == 2 else np.diag(error_slope))
        diagonal = np.diag(hessian)
        hessian += np.diag(1e-13 * np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        return cho_factor(hessian, overwrite_a=True, check_finite=False)

    def _step_length(self, multipliers: Floats, a: Floats, step: Floats) -> float:
        """To the minimum along the step. A trial costs nothing beside forming the Hessian."""
        along = step @ self.H

        def slope(length: float) -> float:
            if not np.isfinite(self.prior.conjugate(a + length * along)):
                return 1e300
            x, v = (
                self.prior.respond(a + length * along)[0],
                self.errors.respond(multipliers + length * step)[0],
            )
            return float(np.nan_to_num(along @ x + step @ (v - self.y), nan=1e300, posinf=1e300))

        if slope(0) >= 0:
            return 0.0
        longest = 1.0
        while slope(longest) < 0:
            if (longest := 4 * longest) > 1e12:
                raise _incompatible()
        length = brentq(slope, 0, longest, xtol=1e-300, rtol=1e-6, maxiter=3000)
        # Stopping short keeps clear of the edge of the domain, along which Newton's steps crawl.
        return (
            length if np.isfinite(self.prior.conjugate(a + 1.5 * length * along)) else 0.7 * length
        )

    def minimise(self, multipliers: Floats) -> Floats:
        for _ in range(_MOST_STEPS):
            a = multipliers @ self.H
            (x, slope), (v, error_slope) = self.prior.respond(a), self.errors.respond(multipliers)
            gradient = self.H @ x + v - self.y
            step = -cho_solve(
                self.factored_hessian(slope, error_slope), gradient, check_finite=False
            )
            decrement, self.steps = -gradient @ step, self.steps + 1
            if not np.isfinite(decrement):
                break
            scale = 1 + abs(self.y @ multipliers)
            if decrement < 1e-20 * scale:
                return multipliers
            moved = multipliers + self._step_length(multipliers, a, step) * step
            if decrement < 1e-13 * scale or (moved == multipliers).all():
                return moved
            multipliers = moved
        raise NumericalError(
            "The dual cost found no minimum. The prior and the error bounds may rule the observations out."
        )

    def solve(self) -> Floats:
        """The multipliers. A Ramp is recentred on each solution, until it adds nothing to the cost."""
        multipliers = self.minimise(np.zeros(len(self.y)))
        for _ in range(200):
            pairs = [(self.prior, multipliers @ self.H), (self.errors, multipliers)]
            moves = [
                (law.respond(a)[0] - law.centre) ** 2 / law.reach
                for law, a in pairs
                if isinstance(law, Ramp)
            ]
            if sum(move.sum() for move in moves) < 1e-12 * (1 + abs(self.y @ multipliers)):
                return multipliers
            self.prior, self.errors = (_recentred(law, a) for law, a in pairs)
            multipliers = self.minimise(multipliers)
        raise NumericalError("The most probable state was not found.")


def _recentred(law: Law, a: Floats) -> Law:
    if not isinstance(law, Ramp):
        return law
    return replace(
        law,
        centre=law.respond(a)[0],
        reach=law.reach * (4 if law.rounds < 10 else 1),
        rounds=law.rounds + 1,
    )


def _incompatible() -> InputError:
    return InputError(
        "No x that the prior allows fits the observations within error_bounds.",
        field="error_bounds",
        code="infeasible",
    )
