"""A request's plain arrays, checked against each other and against the options."""

import secrets
from dataclasses import replace
from typing import Any

import numpy as np

from dalib.analysis.options import AnalysisOptions
from dalib.analysis.problem import (
    OF_INFLATION,
    CyclingState,
    Ensemble,
    ObservationOperator,
    Problem,
    StateVariable,
    positions_of,
)
from dalib.core.arrays import as_array, as_flags, as_floats, as_indices, as_vector, refuse_where
from dalib.core.covariance import read_covariance
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.layout import Layout
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.prior import fills_with, is_fill
from dalib.ensembles.weights import normalised
from dalib.filters.base import refuse_features
from dalib.filters.enkf import EnKF
from dalib.inflation.options import Inflation
from dalib.observations.checks import screen
from dalib.observations.checks.base import Evidence, Stage
from dalib.observations.interpolation import interpolating
from dalib.observations.network import Static
from dalib.observations.operators import OPERATORS, Operator, Picks, read_function, read_operator
from dalib.observations.table import Observations

ARRAYS = {
    "background": "(k, ...) The ensemble. The analysis has the same shape and float type.",
    "observations": "(p,) The observed values.",
    "R": "Scalar, (p,) or (p, p). Observation error variance or covariance.",
    "obs_std": "Scalar or (p,). Error standard deviation, in place of R. Beside files also text: `1 hPa`.",
    "obs_index": "(p,) H picks these 0-based positions of a member flattened in C order.",
    "H": "(p, n) A linear observation operator.",
    "H_data": "The entries of a sparse H in CSR form.",
    "H_indices": "The 0-based column of each entry of H_data.",
    "H_indptr": "(p + 1,) Where each row of H starts in H_data.",
    "H_shape": "(2,) Optional: the shape of a sparse H, which is then checked.",
    "obs_ensemble": "(k, p) H applied by the caller: any operator, and other times.",
    "state_coords": "(n, d) The position of each value of a member.",
    "obs_coords": "(p, d) The position of each observation.",
    "obs_time": "(p,) The time of each observation, from the analysis time.",
    "obs_radius": "(p,) The localization radius of each observation. NaN for the usual one.",
    "state_variable": "(n,) The variable of each value, as a position in variable_names.",
    "obs_variable": "(p,) The variable of each observation, as a position in variable_names.",
    "evaluate_only": "(p,) True for an observation that is compared and not assimilated.",
    "truth": "The shape of a member. Adds scores to the diagnostics.",
    "centre": "The shape of a member. The analysis ensemble is shifted onto this state.",
    "obs_perturbations": "(k, p) What each member of `enkf` adds to the observations.",
    "weights": "(k,) Prior weights of the members, for particle methods.",
    "log_weights": "(k,) Their logarithms, in place of weights: a result's, sent again.",
    "inflation_factor": "The state of inflation.adaptive: a result's, sent again.",
    "inflation_std": "The uncertainty of inflation_factor, under the schemes anderson and inverse_gamma.",
    "static_ensemble": "(m, ...) For `enoi`: states or anomalies like the background's members.",
    "static_obs_ensemble": "(m, p) H of those, beside obs_ensemble.",
}
_MAX_AXES = 16
_NOT_LOCALIZED = "Coordinates were given but no localization, so the analysis is global."


def draw_seed() -> int:
    return secrets.randbits(52)  # whole in the doubles that JavaScript and MATLAB read JSON into


def with_missing(given: Any, name: str, options: AnalysisOptions) -> Floats:
    """Return floats with NaN in the place of fill values."""
    values = as_floats(given, name)
    fills = fills_with(options.fill_value)
    if options.fill_value is not None or (np.abs(values) > 1e19).any():
        values[is_fill(values, fills)] = np.nan
    return values


def read_state(given: Any, name: str, options: AnalysisOptions, layout: Layout) -> Floats:
    """Return one state (n,), from an array that is shaped like a member or flat."""
    state = with_missing(given, name, options)
    if state.shape not in (layout.shape, (layout.size,)):
        hint = f"It needs shape {layout.shape}."
        raise layout.mismatch(name, f"{name} has shape {state.shape}", state.size, hint)
    return state.reshape(-1)


class ArrayReader:
    """Call `ensemble`, `observations`, `check`, `operator` and `problem`, in that order."""

    _layout: Layout  # of the background

    def __init__(
        self, arrays: dict[str, Any], options: AnalysisOptions, is_labelled: bool = False
    ) -> None:
        self.arrays, self.options = arrays, options.with_radius(is_labelled)
        self.learnt = CyclingState()  # the radii, the errors' factors and the biases, from a series
        self.notices: dict[str, str] = {}  # warnings by code

    def refuse_warned(self) -> None:
        """Raise for those of `notices` that are refusals. Plain arrays are computed as asked."""

    def judge(self, outcomes: Observations) -> None:
        """Add to `notices` if too few observations are left."""

    def ensemble(self) -> Ensemble:
        options, members = self.options, self._required("background")
        layout = Layout.of(members, options.member_axis, options.method.needs.members)
        variables = tuple(map(StateVariable, options.variable_names))
        labels = self._state_labels(layout)
        return self._completed(Ensemble(members, layout, options.fill_value, variables, labels))

    def observations(self, ensemble: Ensemble) -> Observations:
        value = with_missing(self._required("observations"), "observations", self.options)
        if value.shape != ensemble.layout.shape:
            value = as_vector(value, "observations")
        value, p, count = value.reshape(-1), value.size, len(ensemble.variables)
        missing = np.isnan(value)
        if (coords := self._coordinates("obs_coords", p)) is not None:
            coords[missing] = np.nan_to_num(coords[missing])  # these need no position
        if (variable := self._by_observation("obs_variable", p, as_indices)) is not None:
            source = "the background" if ensemble.is_in_files else "variable_names"
            need = f"{source} has {count} variables."
            refuse_where(variable >= count, variable, "obs_variable", need)
        return Observations.of(
            value,
            read_covariance(self.arrays, missing),
            evaluate_only=self._by_observation("evaluate_only", p, as_flags),
            variable=variable,
            names=tuple(variable.name for variable in ensemble.variables),
            units=tuple(variable.units for variable in ensemble.variables),
            coords=coords,
            hours=self._by_observation("obs_time", p),
            radius=self._radius(p),
        )

    def check(self, observations: Observations) -> None:
        """Run the checks that need no background."""
        evidence = Evidence(self.options.qc, self.options.time_window, observations.hours)
        screen(Stage.TABLE, observations, evidence)

    def operator(self, ensemble: Ensemble, observations: Observations) -> ObservationOperator:
        arrays, local, p = self.arrays, self.options.localization, len(observations)
        H: Operator | None
        if "obs_coords" in arrays and OPERATORS.isdisjoint(arrays):
            H = interpolating(positions_of(ensemble, observations), local)
        else:
            H = read_operator(arrays, self._layout, p)
            has_coords = ensemble.coords is not None or observations.coords is not None
            if has_coords and local is None and not self.options.qc.spacings:
                self.notices["not_localized"] = _NOT_LOCALIZED
        if isinstance(H, Picks) and ensemble.labels is not None and not observations.has_variables:
            observations.variable = ensemble.labels[H.index].astype(np.int64)
        has_levels = local is not None and local.is_vertical and not ensemble.is_in_files
        if has_levels and observations.coords is not None:
            observations.location["level"] = observations.coords[:, -1]  # for the diagnostics
        is_function = callable(arrays.get("H"))
        function = read_function(arrays["H"], self._layout, p) if is_function else None
        return ObservationOperator(H, function, self._by_member("obs_ensemble", self._layout, p))

    def problem(
        self, ensemble: Ensemble, observations: Observations, operator: ObservationOperator
    ) -> Problem:
        """Add the arrays that are left, and a seed if the options have none."""
        seed = draw_seed() if self.options.seed is None else self.options.seed
        if static := self._static:
            observed = self._by_member("static_obs_ensemble", static.layout, len(observations))
            static = replace(static, observed=observed)
        scales = self.learnt.error_scales if self.options.obs_error_scale else None
        if scales is not None:
            variables = positions_of(ensemble, observations).variables
            observations.error = scales.applied(observations.error, variables)
        bias = self.learnt.bias if self.options.bias else None
        factor, std = map(self._of_inflation, OF_INFLATION)
        return Problem(
            self.options.model_copy(update={"seed": seed}),
            ensemble,
            observations,
            operator,
            CyclingState(self._log_weights(), factor, std, self.learnt.localization, scales, bias),
            static,
            self._state("truth"),
            self._state("centre"),
            self._perturbations(np.isnan(observations.value)),
            self.notices,
        )

    def _required(self, name: str) -> Any:
        if name not in self.arrays:
            raise InputError(f"{name} is required.", field=name)
        return self.arrays[name]

    def _completed(self, ensemble: Ensemble) -> Ensemble:
        """Add what arrays and options say of it, and check a static ensemble against it."""
        self._layout = ensemble.layout
        self._static = self._read_static()
        coords = self._coordinates("state_coords", ensemble.layout.size)
        return replace(ensemble, coords=coords, drops_failed=self.options.failed_members == "drop")

    def _state_labels(self, layout: Layout) -> Ints | None:
        names, name = self.options.variable_names, "state_variable"
        if len(set(names)) < len(names) or (names and name not in self.arrays):
            detail = (
                "variable_names needs distinct names, and state_variable to say where each lies."
            )
            raise InputError(detail, field="variable_names")
        if (labels := self.arrays.get(name)) is None:
            return None
        is_narrow = labels.dtype.char in "bh" and labels.min(initial=0) >= 0
        labels = labels if is_narrow else as_indices(labels, name)  # a large state's stay small
        need = f"variable_names has {len(names)} entries."
        refuse_where(labels >= len(names), labels, name, need)
        labels = labels.reshape(-1) if labels.shape == layout.shape else labels
        return as_vector(labels, name, layout.size, "value of a member")

    def _read_static(self) -> Static | None:
        name, of_it, layout = "static_ensemble", "static_obs_ensemble", self._layout
        if of_it in self.arrays and not self.arrays.keys() >= {name, "obs_ensemble"}:
            raise UnsupportedError(f"{of_it} needs {name} and obs_ensemble.", field=of_it)
        if name not in self.arrays:
            return None
        try:
            static = Layout.of(self.arrays[name], self.options.member_axis)
        except InputError as error:
            raise error.renamed("background", name) from None
        axes, static_axes = ([n for n in shape if n > 1] for shape in (layout.shape, static.shape))
        if static_axes != axes and static.shape != (layout.size,):
            hint = " One state too needs an axis of members." * (static.shape == layout.given)
            shapes = f"has shape {static.shape}, but one of background has {layout.shape}"
            raise InputError(f"A member of {name} {shapes}.{hint}", field=name)
        if layout.members == 1 and self.options.inflation != Inflation():
            advice = "method.scale multiplies the static covariance."
            raise UnsupportedError(
                f"One member has no spread to inflate. {advice}", field="inflation"
            )
        return Static(self.arrays[name], static, self.options.fill_value)

    def _coordinates(self, name: str, count: int) -> Floats | None:
        if name not in self.arrays:
            return None
        points = as_floats(self.arrays[name], name)
        shape = points.shape
        if name == "state_coords" and shape[:-1] == self._layout.shape:
            points = points.reshape(count, shape[-1])
        if points.ndim < 2:
            points = points.reshape(-1, 1)
        if points.ndim == 2 and len(points) == count and 0 < points.shape[1] <= _MAX_AXES:
            return points
        hint = f"It needs shape ({count}, d), with 1 to {_MAX_AXES} coordinates in a row."
        if name == "state_coords":
            raise self._layout.mismatch(name, f"state_coords has shape {shape}", len(points), hint)
        raise InputError(f"{name} has shape {shape} for {count} observations. {hint}", field=name)

    def _state(self, name: str) -> Floats | None:
        given = self.arrays.get(name)
        return None if given is None else read_state(given, name, self.options, self._layout)

    def _by_observation(self, name: str, p: int, read: Any = as_floats) -> Any:
        given = self.arrays.get(name)
        return None if given is None else as_vector(read(given, name), name, p, "observation")

    def _radius(self, p: int) -> Floats | None:
        if (radius := self._by_observation("obs_radius", p)) is not None:
            refuse_where(radius <= 0, radius, "obs_radius", "a radius is positive.")
        return radius

    def _by_member(self, name: str, layout: Layout, p: int) -> Floats | None:
        if name not in self.arrays:
            return None
        values, k = with_missing(self.arrays[name], name, self.options), layout.members
        if values.shape != (k, p) and (p or values.size):
            hint = " Transpose it." if values.shape == (p, k) else ""
            if layout.axis == 0 and layout.given[-1] != k and layout.given[-1] in values.shape:
                hint += " If the members of background are columns, set member_axis to -1."
            need = f"({k}, {p}): a row for each member and a column for each observation."
            raise InputError(
                f"{name} has shape {values.shape}, but it needs {need}{hint}", field=name
            )
        return values.reshape(k, p)

    def _perturbations(self, missing: Mask) -> Floats | None:
        name = "obs_perturbations"
        if (values := self._by_member(name, self._layout, len(missing))) is None:
            return None
        if self.options.method != EnKF():
            detail = (
                f"{name} is for the method 'enkf', and stands in place of method.perturbations."
            )
            raise UnsupportedError(detail, field=name)
        refuse_where(np.isnan(values) & ~missing, values, name, "a number is needed.")
        return values

    def _log_weights(self) -> Floats | None:
        if not (given := self.arrays.keys() & {"weights", "log_weights"}):
            return None
        refuse_features(self.options.method, {"weights"})
        if len(given) > 1:
            raise InputError("Both weights and log_weights were given. Give one.", field="weights")
        (name,) = given
        values = np.array(as_array(self.arrays[name], name), np.float64)
        values = as_vector(values, name, self._layout.members, "member")
        if name == "weights":
            is_bad = ~(values >= 0) | np.isinf(values)
            refuse_where(is_bad, values, name, "it must be 0 or more, and finite.")
            with np.errstate(divide="ignore"):
                values = np.log(values)
        values = np.where(np.isnan(values), -np.inf, values)  # JSON writes the log of 0 as null
        if not np.isfinite(values.max()):
            detail = f"{name} gives no member a weight, or gives one an infinite weight."
            raise InputError(detail, field=name)
        return normalised(values)

    def _of_inflation(self, name: str) -> Floats | None:
        if name not in self.arrays:
            return None
        if (adaptive := self.options.inflation.adaptive) is None:
            detail = f"{name} is the state of inflation.adaptive, which is not set."
            raise UnsupportedError(detail, field=name)
        if name == "inflation_std" and not adaptive.is_serial:
            detail = f"{name} is learnt only by the schemes 'anderson' and 'inverse_gamma'."
            raise UnsupportedError(detail, field=name)
        values = as_floats(self.arrays[name], name)
        refuse_where(~(values > 0), values, name, "it must be positive.")
        if values.size != 1 and (adaptive.kind == "scalar" or values.size != self._layout.size):
            need = "one number" + " or the shape of a member" * (adaptive.kind == "field")
            raise InputError(f"{name} has shape {values.shape}, but it needs {need}.", field=name)
        return values.reshape(() if values.size == 1 else -1)
