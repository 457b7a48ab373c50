"""`invert`: linear problems y = H x + v, solved in the dual (Bocquet et al., 2010, section 6e)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.optimize import brentq

from dalib.analysis.arrays import ARRAYS as ANALYSIS_ARRAYS
from dalib.core.arrays import as_floats, as_indices, as_vector, refuse_where
from dalib.core.covariance import read_covariance
from dalib.core.errors import InputError, NumericalError
from dalib.core.layout import Layout
from dalib.core.options import plain
from dalib.core.result import Result
from dalib.core.types import Floats, Mask
from dalib.ensembles.weights import rms
from dalib.observations.operators import CSR_PARTS, Matrix, read_operator
from dalib.solvers.gain import LARGEST_DENSE
from dalib.tools import Tool, declared_size
from dalib.tools.priors import ConvexCost, GaussianCost, InversionOptions, Ramp, between

ARRAYS = {
    name: ANALYSIS_ARRAYS[name] for name in ("observations", "R", "obs_std", "H", *CSR_PARTS)
} | {"truth": "The true x. Adds the score rho."}
RESULT_ARRAYS = {
    "estimate": "x.",
    "variance": "The posterior variance of each x. Absent where 'map' has a cost with corners.",
    "residual": "(p,) The estimated errors v.",
    "sensitivity": "(p,) The derivative of the whole cost by each observation: the multipliers.",
    "signal_sensitivity": "(p,) The derivative of the prior's part of the cost alone.",
}
_MOST_STEPS, _MOST_OBSERVATIONS = 500, 4 * LARGEST_DENSE
_PANEL = 1 << 20  # values of one product in finding the variances
_MOST_COUNTED = 10**6  # observations that are read to see which have a value, before any limit


@dataclass
class Dual:
    """The dual cost (equation 64), with one multiplier for each observation, and its minimisation."""

    H: Any
    y: Floats
    prior: ConvexCost
    errors: ConvexCost
    steps: int = 0

    def cost(self, multipliers: Floats) -> float:
        conjugates = self.prior.conjugate(multipliers @ self.H) + self.errors.conjugate(multipliers)
        return conjugates - float(self.y @ multipliers)

    def respond(self, multipliers: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The x and v of these multipliers, each followed by its derivative."""
        return *self.prior.respond(multipliers @ self.H), *self.errors.respond(multipliers)

    def factored_hessian(self, slope: Floats, error_slope: Floats) -> Any:
        if slope.ndim == 2:
            hessian = self.H @ (self.H @ slope).T
        else:
            moving = np.flatnonzero(slope)
            H = self.H if len(moving) == len(slope) else self.H[:, moving]
            root = H * np.sqrt(slope[moving])
            hessian = (root @ root.T).toarray() if sparse.issparse(root) else root @ root.T
        hessian = hessian + (error_slope if error_slope.ndim == 2 else np.diag(error_slope))
        diagonal = np.diag(hessian)
        hessian += np.diag(1e-13 * np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        return cho_factor(hessian, overwrite_a=True, check_finite=False)

    def variance(self, slope: Floats, hessian: Any) -> Floats:
        """The diagonal of D - D H' (H D H' + E)^-1 H D, which inverts the primal cost's Hessian.

        D and E are the derivatives of x and v, and `hessian` is their factor, which this overwrites.
        """
        inverse = np.ascontiguousarray(np.triu(lapack.dtrtri(hessian[0], overwrite_c=True)[0]))
        cross = (self.H @ slope if slope.ndim == 2 else self.H * slope).T
        cross = cross.tocsr() if sparse.issparse(cross) else cross
        variance = np.array(np.diag(slope) if slope.ndim == 2 else slope)
        seen = np.flatnonzero((cross != 0).sum(axis=1))
        for rows in np.array_split(seen, 1 + len(seen) * len(inverse) // _PANEL):
            panel = cross[rows] @ inverse
            variance[rows] -= np.einsum("ij,ij->i", panel, panel)
        return np.maximum(variance, 0)

    def _step_length(self, multipliers: Floats, step: Floats) -> float:
        """Find the minimum along the step. A trial costs nothing beside forming the Hessian."""
        a, along = multipliers @ self.H, step @ self.H

        def slope(length: float) -> float:
            if not np.isfinite(self.prior.conjugate(a + length * along)):
                return 1e300
            x = self.prior.respond(a + length * along)[0]
            v = self.errors.respond(multipliers + length * step)[0]
            return float(np.nan_to_num(along @ x + step @ (v - self.y), nan=1e300, posinf=1e300))

        if slope(0) >= 0:
            return 0.0
        longest = 1.0
        while slope(longest) < 0:
            if (longest := 4 * longest) > 1e12:
                detail = "No x that the prior allows fits the observations within error_bounds."
                raise InputError(detail, field="error_bounds", code="infeasible")
        length = brentq(slope, 0, longest, xtol=1e-300, rtol=1e-6, maxiter=3000)
        # Stopping short keeps clear of the edge of the domain, along which Newton's steps crawl.
        is_clear = np.isfinite(self.prior.conjugate(a + 1.5 * length * along))
        return length if is_clear else 0.7 * length

    def minimise(self, multipliers: Floats) -> Floats:
        for _ in range(_MOST_STEPS):
            x, slope, v, error_slope = self.respond(multipliers)
            gradient, hessian = self.H @ x + v - self.y, self.factored_hessian(slope, error_slope)
            step = -cho_solve(hessian, gradient, check_finite=False)
            decrement, self.steps = -gradient @ step, self.steps + 1
            if not np.isfinite(decrement):
                break
            scale = 1 + abs(self.y @ multipliers)
            if decrement < 1e-20 * scale:
                return multipliers
            moved = multipliers + self._step_length(multipliers, step) * step
            if decrement < 1e-13 * scale or (moved == multipliers).all():
                return moved
            multipliers = moved
        advice = "The prior and the error bounds may rule the observations out."
        raise NumericalError(f"The dual cost found no minimum. {advice}")

    def solve(self) -> Floats:
        """The multipliers. A Ramp is recentred on each solution, until it adds nothing to the cost."""
        multipliers = self.minimise(np.zeros(len(self.y)))
        for _ in range(200):
            pairs = [(self.prior, multipliers @ self.H), (self.errors, multipliers)]
            ramps = [(cost, a) for cost, a in pairs if isinstance(cost, Ramp)]
            added = sum(((r.respond(a)[0] - r.centre) ** 2 / r.reach).sum() for r, a in ramps)
            if added < 1e-12 * (1 + abs(self.y @ multipliers)):
                return multipliers
            costs = [cost.recentred(a) if isinstance(cost, Ramp) else cost for cost, a in pairs]
            self.prior, self.errors = costs
            multipliers = self.minimise(multipliers)
        raise NumericalError("The most probable state was not found.")


def _shape_of_x(arrays: Mapping[str, Any], options: InversionOptions) -> tuple[int, ...]:
    if options.shape is not None:
        return tuple(as_indices(options.shape, "shape").tolist())
    if "truth" in arrays:
        return tuple(arrays["truth"].shape)
    stated = getattr(arrays.get("H"), "shape", None)
    stated = as_indices(arrays.get("H_shape", []), "H_shape").ravel() if stated is None else stated
    if len(stated) != 2:
        detail = "H is required: a matrix (p, n), or its CSR parts with H_shape."
        raise InputError(detail, field="H")
    return (int(stated[1]),)


class Inversion(Tool[InversionOptions]):
    described = InversionOptions
    array_names = ARRAYS

    def values_held(self) -> int:
        """The Hessian, and several vectors of the size of x, which a request may merely declare."""
        y = self.arrays.get("observations")
        if y is None or not self.arrays.keys() & {"H", "H_data"}:
            return 0
        if (p := declared_size(y)) <= _MOST_COUNTED:
            p = int(np.isfinite(as_floats(y, "observations")).sum())
        n = math.prod(_shape_of_x(self.arrays, self.options))
        return super().values_held() + 2 * min(p, _MOST_OBSERVATIONS) ** 2 + 6 * n

    def _errors(self, used: Mask, most_probable: bool) -> ConvexCost:
        if self.options.error_bounds is None:
            R = read_covariance(self.arrays, ~used).rows(used)
            return GaussianCost(np.zeros(used.sum()), R)
        if self.arrays.keys() & {"R", "obs_std"}:
            raise InputError("error_bounds stands in place of R and obs_std.", field="error_bounds")
        lower, upper = self.options.error_bounds.ends(len(used), "error_bounds")
        return between(lower[used], upper[used], most_probable)

    def check(self) -> tuple[Dual, tuple[int, ...], Mask]:
        """The dual problem, the shape of x, and which observations have a value."""
        arrays, options = self.arrays, self.options
        if "observations" not in arrays or not arrays.keys() & {"H", "H_data"}:
            field = "H" if "observations" in arrays else "observations"
            raise InputError("observations and H are required.", field=field)
        y = as_vector(as_floats(arrays["observations"], "observations"), "observations")
        shape = _shape_of_x(arrays, options)
        used, layout = ~np.isnan(y), Layout((1, *shape), 0, y.dtype)
        if not (0 < used.sum() <= _MOST_OBSERVATIONS and 0 < layout.size < 2**31):
            need = f"1 to {_MOST_OBSERVATIONS:,} observations, and an x of some size"
            raise InputError(f"An inversion takes {need}.", field="observations")
        try:
            operator = read_operator(arrays, layout, len(y))
        except InputError as error:
            cause = error.detail.partition(" and ")[2] or error.detail
            raise InputError(f"For an x of shape {shape}: {cause}", field=error.field) from None
        if "truth" in arrays:
            truth = as_vector(self._truth(), "truth", layout.size, "unknown")
            refuse_where(np.isnan(truth), truth, "truth", "it cannot have missing values.")
        assert isinstance(operator, Matrix)
        H = operator.H if used.all() else operator.rows(used).H
        most_probable = options.estimator == "map"
        errors = self._errors(used, most_probable)
        prior = options.prior.as_cost(layout.size, most_probable)
        return Dual(H, y[used], prior, errors), shape, used

    def _truth(self) -> Floats:
        return as_floats(self.arrays["truth"], "truth").ravel()

    def compute(self) -> tuple[dict[str, Any], dict[str, Any]]:
        dual, shape, used = self.check()
        for cost in (dual.prior, dual.errors):
            if isinstance(cost, GaussianCost) and cost.covariance.matrix is not None:
                _ = cost.covariance.factor  # refuses a matrix that is not positive definite
        try:
            multipliers = dual.solve()
            x, slope, v, error_slope = dual.respond(multipliers)
            pull = error_slope @ multipliers if error_slope.ndim == 2 else error_slope * multipliers
            hessian = dual.factored_hessian(slope, error_slope)
            signal = multipliers - cho_solve(hessian, pull)
        except InputError:
            raise
        except (np.linalg.LinAlgError, ValueError):
            advice = "Check the units of H, R and the prior."
            raise NumericalError(f"The dual problem is singular or overflows. {advice}") from None
        scale = np.abs(dual.y).max() + np.abs(v).max() + (abs(dual.H) @ np.abs(x))
        if not (np.abs(dual.H @ x + v - dual.y) <= 1e-5 * scale).all():
            raise NumericalError("No x was found that fits the observations within their errors.")

        information, misfit = dual.prior.cost(x), dual.errors.cost(v)
        diagnostics = {
            "n_obs": len(used),
            "n_obs_used": used.sum(),
            "primal_cost": information + misfit,
            "dual_cost": -dual.cost(multipliers),
            "prior_cost": information,
            "error_cost": misfit,
            "residual_rms": rms(v),
            "iterations": dual.steps,
            "warnings": _warnings(dual, used, slope),
        }
        is_smooth = Ramp not in (type(dual.prior), type(dual.errors))
        if "truth" in self.arrays:
            truth = self._truth()
            true_cost = dual.prior.cost(truth) + dual.errors.cost(dual.y - dual.H @ truth)
            is_scored = 0 < true_cost < np.inf and is_smooth
            rho = (information + misfit) / true_cost if is_scored else None
            diagnostics |= {"rmse": rms(x - truth), "rho": rho}
        by_row = np.full((3, len(used)), np.nan)
        by_row[:, used] = v, multipliers, signal
        arrays = dict(zip(("residual", "sensitivity", "signal_sensitivity"), by_row, strict=True))
        if is_smooth:
            arrays["variance"] = dual.variance(slope, hessian).reshape(shape)
        return {"estimate": x.reshape(shape)} | arrays, plain(diagnostics)


def _warnings(dual: Dual, used: Mask, slope: Floats) -> list[dict[str, str]]:
    messages = {}
    if not used.all():
        messages["missing_observations"] = f"{len(used) - used.sum()} observations have no value."
    if isinstance(dual.prior, Ramp) and np.count_nonzero(slope) > len(dual.y):
        messages["not_unique"] = (
            "Many x are equally probable; this is one near the prior's middle. 'mem' has one answer."
        )
    return [{"code": code, "message": message} for code, message in messages.items()]


def invert(H: Any, observations: Any, **request: Any) -> Result:
    """Estimate x from observations = H x + errors, with a Gaussian, positive or bounded prior.

    Parameters
    ----------
    H : array or sparse matrix (p, n)
    observations : array (p,)
        One that is NaN is left out.
    **request
        `prior`, such as {"name": "exponential", "mean": 1}; the errors as `obs_std`, `R` or
        `error_bounds`; and optionally `estimator` ("mem" or "map"), `shape` and `truth`.

    Returns
    -------
    Result
        It has `estimate` and `variance` (n,), and `residual`, `sensitivity` and `signal_sensitivity` (p,).

    Examples
    --------
    >>> import dalib
    >>> prior = {"name": "gaussian", "variance": 1}
    >>> dalib.invert([[1, 1]], [3], obs_std=1, prior=prior).estimate.round(6)
    array([1., 1.])
    """
    return Inversion.read({"H": H, "observations": observations, **request}).run()
