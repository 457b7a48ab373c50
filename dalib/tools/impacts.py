"""`impacts`: what each observation of an analysis did to the error of a forecast.

Two forecasts have the errors e0, from the analysis, and e1, from the background. With weights C, the
squared error changes by (e0 - e1)' C (e0 + e1), and e0 - e1 is the forecast of K d. The gain is
Xa' Ya R^-1 / (k - 1), whose forecast has the forecast's perturbations Xf in the place of Xa. So the
change is a sum over the observations, each with its own element of d.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dalib.analysis.arrays import ARRAYS as ANALYSIS_ARRAYS
from dalib.analysis.arrays import read_state
from dalib.analysis.observe import Background, observe
from dalib.analysis.options import AnalysisOptions
from dalib.analysis.pipeline import BLOCK_VALUES, Request
from dalib.analysis.problem import Ensemble
from dalib.core.arrays import as_floats, as_indices, as_vector, refuse_infinity, refuse_where
from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.layout import Layout
from dalib.core.options import Options, plain
from dalib.core.result import Result
from dalib.core.types import ALL, Array, Floats, Ints, Mask
from dalib.ensembles.prior import overflow
from dalib.localization.geometry import Variables
from dalib.observations.network import InUse
from dalib.observations.operators import CSR_PARTS
from dalib.solvers.domains import Domains, Local
from dalib.tools import ByDistance, Tool, declared_size


def projections(X: Floats, weighted_errors: Floats, domains: Domains) -> Floats:
    """Xf C (e0 + e1) as (k, p) or (k, 1), over the columns that each observation reaches."""
    if isinstance(domains, Local):
        return domains.gathered((X * weighted_errors).T).T
    return (X @ weighted_errors)[:, None]


def impacts_of(projected: Floats, Y: Floats, d: Floats, error: Covariance) -> Floats:
    """The impacts (p,), from the `projections` of the whole state and H of the analysis's perturbations."""
    return d * error.solve(np.sum(projected * Y, axis=0)) / (len(Y) - 1)


class ImpactOptions(Options):
    """What each observation of an analysis did to the error of a forecast."""

    localization: ByDistance | None = None
    """That of the analysis."""

    member_axis: int = 0
    fill_value: float | None = None
    variable_names: tuple[str, ...] = ()

    type_names: tuple[str, ...] = ()
    """The names to which `obs_type` points."""


_AS_ANALYSED = (
    "R", "obs_std", "obs_index", "H", *CSR_PARTS, "state_coords", "obs_coords", "obs_time",
    "obs_radius", "state_variable", "obs_variable",
)  # fmt: skip
ARRAYS = {
    "forecast": "(k, ...) The members' forecast from the analysis.",
    "background_forecast": "The forecast for the same time from the background: its mean, or members.",
    "truth": "The shape of a member: what both are judged by, such as a later analysis.",
    "importance": "The shape of a member: the weight of each value's squared error. By default 1.",
    "innovation": "(p,) From the result of the analysis.",
    "obs_status": "(p,) From the same result. Only observations with status 0 have an impact.",
    "obs_type": "(p,) What impacts are summed by, as positions in type_names. By default obs_variable.",
    "analysis": "(k, ...) The analysis ensemble, to which H is applied.",
    "obs_ensemble": "(k, p) H of the analysis members, in place of analysis and H.",
} | {name: ANALYSIS_ARRAYS[name] for name in _AS_ANALYSED}
REQUIRED = ("forecast", "background_forecast", "truth", "innovation")
RESULT_ARRAYS = {"impact": "(p,) The change of the weighted squared error. Below 0 is a gain."}

_UNEXPLAINED = (
    "The impacts add up to {:.3g}, but the error changed by {:.3g}. The forecast may be too long to be "
    "linear or to stay within the radius, or R and the localization are not those of the analysis."
)


class _Checked(NamedTuple):
    request: Request  # with the innovations in the place of the observations
    earlier: Floats  # (n,): the mean of the forecast from the background
    importance: Floats  # (n,)
    names: tuple[str, ...]
    types: Ints  # (p,)


def _innovations(arrays: Mapping[str, Any]) -> Floats:
    """The innovations, with NaN where an observation was not used."""
    d = as_vector(as_floats(arrays["innovation"], "innovation"), "innovation")
    if "obs_status" not in arrays:
        return d
    status = as_indices(arrays["obs_status"], "obs_status")
    return np.where(as_vector(status, "obs_status", len(d), "observation") == 0, d, np.nan)


def _projected(checked: _Checked, forecast: Background, in_use: InUse) -> tuple[Floats, Floats]:
    """The `projections` of all blocks, and the weighted squared errors of the two forecasts."""
    problem = checked.request.problem
    assert problem.truth is not None
    projected, squares = np.zeros((problem.ensemble.count, in_use.count)), np.zeros(2)
    for ensemble in forecast:
        columns, mean = ensemble.block.columns, ensemble.filled(ensemble.prior.mean, np.nan)
        errors = np.array([mean, checked.earlier[columns]]) - problem.truth[columns]
        errors[:, np.isnan(errors).any(axis=0)] = 0
        weighted = errors * checked.importance[columns]
        squares += (weighted * errors).sum(axis=1)
        if in_use.count:
            near, domains = forecast.system.domains.of_state(in_use, ensemble.block)
            rows = ALL if near is None else near
            if near is None or len(near):
                projected[:, rows] += projections(ensemble.prior.X, weighted.sum(axis=0), domains)
    return projected, squares


def _by_type(names: tuple[str, ...], types: Ints, impact: Floats, used: Mask) -> dict[str, Any]:
    by_name = {}
    for position in np.unique(types):
        each = impact[used & (types == position)]
        by_name[names[position]] = {
            "n_obs_used": len(each),
            "impact": each.sum(),
            "impact_per_obs": each.sum() / len(each),
            "share_beneficial": np.sum(each < 0) / np.float64(len(each)),
        }
    return by_name


class ImpactsTool(Tool[ImpactOptions]):
    described = ImpactOptions
    array_names = ARRAYS

    def values_held(self) -> int:
        """A few states, and (k, p) for the projections and for Y. The members are read by blocks."""
        shape, axis = getattr(self.arrays.get("forecast"), "shape", ()), self.options.member_axis
        k = max(shape[axis], 1) if -len(shape) <= axis < len(shape) else 1
        size, p = (declared_size(self.arrays.get(name)) for name in ("forecast", "innovation"))
        return 3 * size // k + 2 * k * p

    def _as_analysis(self) -> Request:
        arrays = self.arrays
        if ("analysis" in arrays) == ("obs_ensemble" in arrays):
            detail = "Give exactly one of analysis, and obs_ensemble: H of the analysis members."
            raise InputError(detail, field="analysis")
        members = arrays.get("analysis", arrays["forecast"])
        if members.shape != arrays["forecast"].shape:
            detail = f"analysis has shape {members.shape}, but forecast {arrays['forecast'].shape}."
            raise InputError(detail, field="analysis")
        given = {name: arrays.get(name) for name in (*_AS_ANALYSED, "obs_ensemble", "truth")}
        given |= {"background": members, "observations": _innovations(arrays)}
        try:
            request = Request.read(given | self.options.model_dump(exclude={"type_names"}))
        except InputError as error:
            error.field = "innovation" if error.field == "observations" else error.field
            raise error.renamed("background", "forecast") from None
        if request.system.features >= {"localization", "correlated_R"}:
            raise UnsupportedError("Localized impacts need a diagonal R.", field="R")
        if "global_values" in request.system.features:
            detail = "Localized impacts need a position for each value."
            raise InputError(detail, field="state_coords")
        return request

    def _earlier(self, options: AnalysisOptions, layout: Layout) -> Floats:
        name = "background_forecast"
        given: Array = self.arrays[name]
        is_ensemble = given.ndim == len(layout.given) and given.shape != (layout.size,)
        states = np.moveaxis(given, layout.axis, 0) if is_ensemble else [given]
        if not len(states):
            raise InputError(f"{name} has no members.", field=name)
        total = np.zeros(layout.size)
        for state in states:
            total += read_state(state, name, options, layout)
        return total / len(states)

    def _types(self, variables: Variables, p: int) -> tuple[tuple[str, ...], Ints]:
        names = self.options.type_names
        if len(set(names)) < len(names):
            raise InputError("type_names needs distinct names.", field="type_names")
        if "obs_type" not in self.arrays:
            if names:
                raise InputError("type_names needs obs_type.", field="obs_type")
            if variables.obs is None:
                return ("all",), np.zeros(p, np.int64)
            return variables.names, variables.obs
        types = as_indices(self.arrays["obs_type"], "obs_type")
        types = as_vector(types, "obs_type", p, "observation")
        if not names:
            numbers, types = np.unique(types, return_inverse=True)
            return tuple(map(str, numbers)), types
        need = f"type_names has {len(names)} entries."
        refuse_where(types >= len(names), types, "obs_type", need)
        return names, types

    def check(self) -> _Checked:
        for name in REQUIRED:
            if name not in self.arrays:
                raise InputError(f"{name} is required.", field=name)
        request = self._as_analysis()
        options, layout = request.options, request.problem.layout
        given = self.arrays.get("importance", np.ones(()))
        given = given if given.ndim else np.broadcast_to(given, layout.size)
        importance = read_state(given, "importance", options, layout)
        refuse_where(~(importance >= 0), importance, "importance", "it must be 0 or more.")
        types = self._types(request.system.variables, len(request.problem.observations))
        return _Checked(request, self._earlier(options, layout), importance, *types)

    def compute(self) -> tuple[dict[str, Any], dict[str, Any]]:
        checked = self.check()
        for name in self.arrays.keys() & {"analysis", "forecast"}:
            refuse_infinity(self.arrays[name], name)
        problem, system = checked.request.problem, checked.request.system
        blocks = checked.request.blocks(BLOCK_VALUES)
        analysis, forecast = (
            Background(system, source, blocks, None, problem.ensemble.fill_value)
            for source in (problem.ensemble, Ensemble(self.arrays["forecast"], problem.layout))
        )
        observed = observe(analysis, problem.operator.applied)
        used = ~np.isnan(problem.observations.value) & ~system.observing.outside
        used = used if observed.missing is None else used & ~observed.missing
        in_use = system.observing.in_use((~used).view(np.int8))

        projected, (after, before) = _projected(checked, forecast, in_use)
        impact, d = np.zeros(len(used)), problem.observations.value[used]
        impact[used] = impacts_of(projected, observed.Y[:, used], d, in_use.error)
        total, change = impact.sum(), after - before
        if not np.isfinite(total + change):
            raise overflow()
        is_off = abs(total - change) > 0.5 * max(abs(change), 0.1 * before)
        warning = {"code": "impacts_unexplained", "message": _UNEXPLAINED.format(total, change)}
        diagnostics = {
            "n_obs_used": in_use.count,
            "forecast_error": after,
            "background_forecast_error": before,
            "error_change": change,
            "impact": total,
            "types": _by_type(checked.names, checked.types, impact, used),
            "warnings": [warning] if is_off else [],
        }
        return {"impact": impact}, plain(diagnostics)


def impacts(forecast: Any, **request: Any) -> Result:
    """Estimate each observation's effect on the squared error of a forecast (Kalnay et al., 2012).

    Parameters
    ----------
    forecast : array (k, ...)
        The members' forecast from the analysis.
    **request
        `background_forecast`, the forecast for that time from the background; the `truth` that
        judges both; the analysis's `innovation` (p,), and its `R` or `obs_std`; and either its
        members as `analysis` with any H, or H of them as `obs_ensemble` (k, p). Optional are
        `obs_status`, `obs_type`, `importance`, and the analysis's `localization` and coordinates.

    Returns
    -------
    Result
        `impact` (p,) is the change of the squared error, so a value below 0 is a gain.

    Examples
    --------
    >>> import dalib
    >>> arrays = {"analysis": [[0], [1]], "background_forecast": [0], "truth": [1.5]}
    >>> dalib.impacts([[0], [2]], innovation=[1], R=1, **arrays).impact
    array([-2.])
    """
    return ImpactsTool.read({"forecast": forecast, **request}).run()
