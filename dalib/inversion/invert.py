"""`invert`: check a request, solve it, report."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from dalib.analysis.inputs.problem import ARRAYS as ANALYSIS_ARRAYS
from dalib.analysis.inputs.problem import read_operator
from dalib.core.array_request import ArrayRequest
from dalib.core.arrays import as_floats, as_indices, as_vector, refuse_where
from dalib.core.covariance import read_covariance
from dalib.core.errors import InputError, NumericalError
from dalib.core.layout import Layout
from dalib.core.options import plain
from dalib.core.result import Result
from dalib.core.types import Floats, Mask
from dalib.ensembles.scores import rms
from dalib.inversion.dual import Dual
from dalib.inversion.laws import Normal, Ramp
from dalib.inversion.options import InversionOptions
from dalib.observations.operators import CSR_PARTS, Matrix
from dalib.solvers.gain import LARGEST_DENSE

ARRAYS = {
    name: ANALYSIS_ARRAYS[name] for name in ("observations", "R", "obs_std", "H", *CSR_PARTS)
} | {"truth": "The true x. Adds the score rho."}
RESULT_ARRAYS = {
    "estimate": "x.",
    "residual": "(p,) The estimated errors v.",
    "sensitivity": "(p,) The derivative of the whole cost by each observation: the multipliers.",
    "signal_sensitivity": "(p,) The derivative of the prior's part of the cost alone.",
}


def _shape_of_x(arrays: Mapping[str, Any], options: InversionOptions) -> tuple[int, ...]:
    if options.shape is not None:
        return tuple(as_indices(options.shape, "shape").tolist())
    if "truth" in arrays:
        return tuple(arrays["truth"].shape)
    stated = getattr(
        arrays.get("H"), "shape", as_indices(arrays.get("H_shape", []), "H_shape").ravel()
    )
    if len(stated) != 2:
        raise InputError(
            "H is required: a matrix (p, n), or its CSR parts with H_shape.", field="H"
        )
    return (int(stated[1]),)


@dataclass(frozen=True)
class Inversion(ArrayRequest[InversionOptions]):
    described = InversionOptions
    array_names = ARRAYS

    def check(self) -> tuple[Dual, tuple[int, ...], Mask]:
        arrays, options = self.arrays, self.options
        if "observations" not in arrays or not arrays.keys() & {"H", "H_data"}:
            raise InputError(
                "observations and H are required.",
                field="H" if "observations" in arrays else "observations",
            )
        y, shape = (
            as_vector(as_floats(arrays["observations"], "observations"), "observations"),
            _shape_of_x(arrays, options),
        )
        used, layout = ~np.isnan(y), Layout((1, *shape), 0, y.dtype)
        if not (0 < used.sum() <= 4 * LARGEST_DENSE and 0 < layout.size < 2**31):
            raise InputError(
                f"An inversion takes 1 to {4 * LARGEST_DENSE:,} observations, and an x of some size.",
                field="observations",
            )
        try:
            operator = read_operator(arrays, layout, len(y))
        except InputError as error:
            raise InputError(
                f"For an x of shape {shape}: {error.detail.partition(' and ')[2] or error.detail}",
                field=error.field,
            ) from None
        if "truth" in arrays:
            truth = as_vector(
                as_floats(arrays["truth"], "truth").ravel(), "truth", layout.size, "unknown"
            )
            refuse_where(np.isnan(truth), truth, "truth", "it cannot have missing values.")
        assert isinstance(operator, Matrix)
        most_probable = options.estimator == "map"
        if options.error_bounds is None:
            errors: Any = Normal(np.zeros(used.sum()), read_covariance(arrays, ~used).rows(used))
        elif arrays.keys() & {"R", "obs_std"}:
            raise InputError("error_bounds stands in place of R and obs_std.", field="error_bounds")
        else:
            errors = options.error_bounds.law(len(y), most_probable, "error_bounds")
            errors = type(errors)(
                *(part[used] if np.ndim(part) else part for part in vars(errors).values())
            )
        H = operator.H if used.all() else operator.rows(used).H
        return Dual(H, y[used], options.prior.law(layout.size, most_probable), errors), shape, used

    def compute(self) -> tuple[dict[str, Any], dict[str, Any]]:
        dual, shape, used = self.check()
        for law in (dual.prior, dual.errors):
            if isinstance(law, Normal) and law.covariance.matrix is not None:
                _ = law.covariance.factor
        try:
            multipliers = dual.solve()
            (x, slope), (v, error_slope) = (
                dual.prior.respond(multipliers @ dual.H),
                dual.errors.respond(multipliers),
            )
            to_errors = (
                error_slope @ multipliers if error_slope.ndim == 2 else error_slope * multipliers
            )
            signal = multipliers - cho_solve(dual.factored_hessian(slope, error_slope), to_errors)
        except (np.linalg.LinAlgError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise NumericalError(
                "The dual problem is singular or overflows. Check the units of H, R and the prior."
            ) from None
        gap = np.abs(dual.H @ x + v - dual.y)
        if not (
            gap <= 1e-5 * (np.abs(dual.y).max() + np.abs(v).max() + (abs(dual.H) @ np.abs(x)))
        ).all():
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
            "warnings": self._warnings(dual, used, slope),
        }
        if "truth" in self.arrays:
            truth = as_floats(self.arrays["truth"], "truth").ravel()
            true_cost = dual.prior.cost(truth) + dual.errors.cost(dual.y - dual.H @ truth)
            scored = (
                np.isfinite(true_cost)
                and true_cost > 0
                and not {type(dual.prior), type(dual.errors)} & {Ramp}
            )
            diagnostics |= {
                "rmse": rms(x - truth),
                "rho": (information + misfit) / true_cost if scored else None,
            }
        arrays = {"estimate": x.reshape(shape)}
        for name, values in (
            ("residual", v),
            ("sensitivity", multipliers),
            ("signal_sensitivity", signal),
        ):
            arrays[name] = np.full(len(used), np.nan)
            arrays[name][used] = values
        return arrays, plain(diagnostics)

    def _warnings(self, dual: Dual, used: Mask, slope: Floats) -> list[dict[str, str]]:
        found = {}
        if not used.all():
            found["missing_observations"] = f"{len(used) - used.sum()} observations have no value."
        if isinstance(dual.prior, Ramp) and np.count_nonzero(slope) > len(dual.y):
            found["not_unique"] = (
                "Many x are equally probable; this is one near the prior's middle. 'mem' has one answer."
            )
        return [{"code": code, "message": message} for code, message in found.items()]


def invert(H: Any, observations: Any, **request: Any) -> Result:
    """Estimate x from observations = H x + errors. The keywords are those of an inversion request."""
    return Inversion.read({"H": H, "observations": observations, **request}).run()
