"""From the decision and the sums over all blocks to a result's diagnostics.

No figure adds values of unlike units. Where one would, it is None, and those by variable count.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from dalib.analysis.decide import Decision
from dalib.analysis.departures import Expected
from dalib.analysis.dfs import of_observations
from dalib.analysis.diagnostics.sums import STATE_SUMS, Sums
from dalib.analysis.diagnostics.warnings import find_warnings
from dalib.analysis.observe import observed_analysis
from dalib.analysis.problem import OF_INFLATION, Problem, StateVariable
from dalib.analysis.system import System
from dalib.analysis.tuning.choice import as_report
from dalib.core.options import plain
from dalib.core.report import Desroziers, Diagnostics, Fit
from dalib.core.types import Array, Floats, Ints, Mask
from dalib.ensembles.weights import from_logs, mean_of, rms
from dalib.observations.table import LEVEL_KINDS, UNKNOWN, Observations, ObsStatus, Reason

_UNLIKE = 100  # a ratio of error variances that suggests unlike units, where nothing states them
_MOST_LEVELS = 40
_OF_PRESSURE = (0, 10, 30, 70, 125, 175, 225, 275, 350, 450, 600, 775, 887.5, 962.5, 1100)  # hPa
_OF_LENGTH = tuple(step * 10.0**power for power in range(6) for step in (1, 2, 5))


def counts_of(status: Array) -> dict[str, int]:
    counts = np.bincount(status, minlength=len(ObsStatus))
    return {code.name.lower(): int(counts[code]) for code in ObsStatus}


def _layers(levels: Floats, scale: str) -> Ints:
    """Return each level's layer: one for each if they are few, and otherwise between round figures."""
    distinct = np.unique(levels)
    if len(distinct) <= _MOST_LEVELS:
        return np.searchsorted(distinct, levels)
    edges: Any = np.linspace(distinct[0], distinct[-1], 21)[1:-1]
    if scale.endswith("(m)"):
        edges = [*np.negative(_OF_LENGTH[::-1]), 0, *_OF_LENGTH]
    elif scale == "pressure (hPa)" and distinct[-1] < _OF_PRESSURE[-1]:
        edges = _OF_PRESSURE
    return np.searchsorted(edges, levels, side="right")


def _by_level(kind: str, levels: Floats, fit: dict[str, Floats]) -> list[dict[str, Any]]:
    scale = kind + {"level": "", "pressure": " (hPa)"}.get(kind, " (m)")
    levels = levels / 100 if kind == "pressure" else levels
    layers = _layers(levels, scale)
    return [
        {
            "coordinate": scale,
            "from": levels[here].min(),
            "to": levels[here].max(),
            "n_obs_used": int(here.sum()),
            "innovation_mean": mean_of(fit["innovation"][here]),
            "innovation_rms": rms(fit["innovation"][here]),
            "residual_rms": rms(fit["residual"][here]),
            "background_spread": rms(fit["spread"][here]),
            "obs_std": rms(fit["std"][here]),
        }
        for here in (layers == layer for layer in np.unique(layers))
    ]


def _unknown(observations: Observations) -> dict[str, Any]:
    """Return the counts of the rows that match no variable, by the names that their tables give."""
    nameless = observations.variable == UNKNOWN
    for rows in observations.unknown_names.values():
        nameless[rows] = False
    named = observations.unknown_names | {"unnamed": np.flatnonzero(nameless)}
    outcomes = {}
    for name, rows in named.items():
        if len(rows):
            about = {"units": "", "read": len(rows), "dfs": 0.0}
            about |= counts_of(observations.status[rows])
            outcomes[name + " (set aside)" * (name in observations.names)] = about | {"levels": []}
    return outcomes


def _levels_of(
    observations: Observations, position: int, fit: dict[str, Array]
) -> list[dict[str, Any]]:
    """Return the layers of one variable, for each kind of level that it has."""
    rows, layers = fit["row"], []
    level, kind = observations.location["level"][rows], observations.level_kind[rows]
    has_level = (observations.variable[rows] == position) & ~np.isnan(level)
    for code in np.unique(kind[has_level]):
        here = has_level & (kind == code)
        some = {name: values[here] for name, values in fit.items()}
        layers += _by_level(LEVEL_KINDS[code], level[here], some)
    return layers


def by_variable(
    observations: Observations, used: dict[str, Array], withheld: dict[str, Array]
) -> dict[str, Any]:
    """Both dicts have the row, innovation, residual, spread, std and dfs of some observations."""
    variable, outcomes = observations.variable[used["row"]], {}
    for position in np.flatnonzero(np.bincount(observations.variable + 1)[1:]).tolist():
        status = observations.status[observations.variable == position]
        about = {"units": observations.units[position], "read": len(status)}
        about |= {"dfs": used["dfs"][variable == position].sum()} | counts_of(status)
        about["levels"] = _levels_of(observations, position, used)
        if layers := _levels_of(observations, position, withheld):
            about["evaluated_levels"] = layers
        outcomes[observations.names[position]] = about
    return outcomes | _unknown(observations)


@dataclass(frozen=True)
class _ObservationFigures:
    system: System
    status: Array
    expected: Expected
    residual: Floats

    def _in_one_unit(self, chosen: Mask) -> bool:
        variables = self.system.variables
        labels = () if variables.obs is None else np.flatnonzero(np.bincount(variables.obs[chosen]))
        return variables.in_one_unit(labels)

    def _fit(self, chosen: Mask) -> Fit:
        expected, error = self.expected, self.system.observing.error.variance
        surprise = expected.d[chosen] ** 2 / (expected.variance[chosen] + error[chosen])
        pooled = chosen & self._in_one_unit(chosen)
        return {
            "n_obs_used": len(surprise),
            "innovation_mean": mean_of(expected.innovation[pooled]),
            "innovation_rms": rms(expected.innovation[pooled]),
            "residual_rms": rms(self.residual[pooled]),
            "chi2_per_obs": mean_of(surprise),
        }

    def _evaluated(self, withheld: Mask) -> dict[str, Any]:
        is_comparable = self._in_one_unit(withheld) and not self.system.observing.is_lognormal
        pooled = withheld & is_comparable
        variance = self.expected.variance[pooled] + self.system.network.error.variance[pooled]
        return {**self._fit(withheld), "expected_rms": rms(np.sqrt(variance))}

    def _desroziers(self, used: Mask) -> Desroziers:
        used = used & (not self.system.observing.is_lognormal)
        d, residual = self.expected.innovation[used], self.residual[used]
        R, background = self.system.network.error.variance[used], self.expected.variance[used]
        implied, weight = (d - residual) * d, 1 / (background + R)
        alike = self._in_one_unit(used)
        if self.system.variables.obs is None and len(R):
            alike = bool(R.max() <= _UNLIKE * R.min())

        def pooled(values: Floats) -> float | None:
            return mean_of(values) if alike else None

        return {
            "obs_variance": pooled(residual * d),
            "assumed_obs_variance": pooled(R),
            "background_variance": pooled(implied),
            "assumed_background_variance": pooled(background),
            "obs_variance_ratio": mean_of(residual * d / R),
            "background_variance_ratio": float(np.divide(weight @ implied, weight @ background)),
        }

    def of_each(self, rows: Ints) -> dict[str, Floats]:
        return {
            "innovation": self.expected.innovation[rows],
            "residual": self.residual[rows],
            "spread": np.sqrt(self.expected.variance[rows]),
            "std": self.system.network.error.std[rows],
        }

    def figures(self, chosen: Mask) -> dict[str, Any]:
        used = chosen & (self.status == ObsStatus.USED)
        withheld = chosen & (self.status == ObsStatus.EVALUATE_ONLY)
        figures = {
            "n_obs": int(chosen.sum()),
            **self._fit(used),
            "desroziers": self._desroziers(used),
        }
        return figures | ({"evaluated": self._evaluated(withheld)} if withheld.any() else {})


def _state_figures(system: System, state: Floats, rows: list[int], scored: bool) -> dict[str, Any]:
    """Return the figures of some variables together."""
    sums = dict(zip(STATE_SUMS, state[rows].T, strict=True))

    def mean(name: str, count: str) -> Any:
        alike = system.variables.in_one_unit(np.compress(sums[count] > 0, rows))
        return sums[name].sum() / sums[count].sum() if alike else np.nan

    stages = ("background", "analysis")
    figures = {f"{stage}_spread": mean(f"{stage}_variance", "values") ** 0.5 for stage in stages}
    if scored:
        figures |= {f"{stage}_rmse": mean(f"{stage}_square", "scored") ** 0.5 for stage in stages}
        figures |= {f"{stage}_crps": mean(f"{stage}_crps", "scored") for stage in stages}
    return figures


def _method_figures(system: System, decision: Decision, total: Sums) -> dict[str, Any]:
    figures = total.report.counts | total.report.figures
    if total.counts["blocks"] > 1:
        figures["tiles"] = total.counts["blocks"]
    if decision.modes is not None:
        figures["modes"] = len(decision.modes.table)
    if system.options.bounds is not None:
        figures["n_clipped"] = total.counts["clipped"]
    return figures


def _limits(system: System, problem: Problem, total: Sums) -> dict[str, Any]:
    """Return each variable's limits: the option's where it gives any, and else the default ones."""
    counts, limits = total.state[:, STATE_SUMS.index("beyond_limits")], {}
    bounds = {each.variable or 0: each.bounds for each in system.bounded}
    for i, variable in enumerate(problem.ensemble.variables or [StateVariable("state")]):
        about: dict[str, Any] = {"lower": None, "upper": None}
        about |= variable.limits.described() if variable.limits else {}
        if i in bounds and np.isfinite(bounds[i].range).any():
            about |= bounds[i].model_dump(include={"lower", "upper"}, exclude_none=True)
            about["source"] = f"bounds and {about['source']}" if variable.limits else "bounds"
        if "source" in about and total.state[i, STATE_SUMS.index("values")]:
            limits[variable.name] = about | {"n_clipped": int(counts[i])}
    return limits


def _budgets(problem: Problem, total: Sums) -> dict[str, float]:
    """Return the area-weighted mean increments. A variable that is all masked has gained nothing."""
    pairs = zip(problem.ensemble.variables, total.budgets, strict=True)
    return {
        variable.name: increment / area if area else 0.0
        for variable, (increment, area) in pairs
        if variable.name in problem.ensemble.areas
    }


def _extras(
    system: System, problem: Problem, decision: Decision, total: Sums, residual: Floats
) -> dict[str, Array]:
    """Return what a cycling caller sends again, and what options have made of each observation."""
    extras, k, log_weights = {}, problem.ensemble.count, total.report.log_weights
    if "weights" in system.options.method.features:
        log_weights = np.full(k, -np.log(k)) if log_weights is None else log_weights
        extras["log_weights"] = problem.ensemble.with_dropped(log_weights, -np.inf)
        extras["weights"] = np.exp(extras["log_weights"])
    for name in OF_INFLATION:
        if (values := getattr(decision.cycling_state, name)) is not None:
            extras[name] = values.reshape(problem.layout.shape if values.ndim else ())
    if (distribution := system.options.obs_error).name != "gaussian":
        weight = distribution.weight(residual / problem.network.error.std)
        extras["obs_weight"] = np.where(decision.status == ObsStatus.USED, weight, 0.0)
    if decision.moderated_std is not None:
        extras["moderated_std"] = np.full(len(residual), np.nan)
        extras["moderated_std"][decision.status == ObsStatus.USED] = decision.moderated_std
    if problem.observations.bias is not None:
        extras["obs_bias"] = problem.observations.bias
    return extras


def _of_all(problem: Problem, arrays: dict[str, Array]) -> tuple[Observations, dict[str, Array]]:
    """Return the table of all observations that came, and the arrays with a row for each of them."""
    assimilated, rows = problem.observations, problem.rows
    if problem.received is None or rows is None:
        return assimilated, arrays
    received = problem.received.with_outcomes(rows, assimilated)

    def spread(values: Array, others: Array | float | None = None) -> Array:
        whole = np.full(len(received), np.nan if others is None else others, values.dtype)
        whole[rows] = values
        return whole

    others: dict[str, Any] = {"innovation": received.innovation, "obs_weight": 0, "obs_dfs": 0}
    others["obs_bias"] = received.bias
    for name in arrays.keys() & {"residual", "moderated_std", *others}:
        arrays[name] = spread(arrays[name], others.get(name))
    arrays["obs_status"] = received.status
    if received.leader is not None:
        arrays["obs_group"] = received.leader
        arrays["merged_value"] = spread(assimilated.value) + arrays.get("obs_bias", 0)
        arrays["merged_std"] = spread(assimilated.error.std)
    return received, arrays


def summarise(
    system: System, problem: Problem, decision: Decision, total: Sums
) -> tuple[dict[str, Array], Diagnostics, list[Reason]]:
    """Return the result's arrays beside the members and FIELDS, its diagnostics, and the QC's reasons."""
    status, expected, variables = decision.status, decision.expected, system.variables
    assert expected is not None
    log_weights = total.report.log_weights
    weights = from_logs(log_weights, problem.ensemble.count)
    is_known = ~np.isnan(expected.innovation)
    analysed, total.counts["unobservable"] = observed_analysis(
        system, total.observed, weights, is_known
    )
    residual = np.where(is_known, problem.observations.value - analysed, np.nan)
    obs = _ObservationFigures(system, status, expected, residual)

    def figures(chosen: Mask, rows: list[int]) -> dict[str, Any]:
        of_state = _state_figures(system, total.state, rows, problem.truth is not None)
        return obs.figures(chosen) | of_state

    in_use, shares = system.observing.in_use(status), np.zeros(len(status))
    dfs, shares[in_use.used] = of_observations(
        system, in_use, decision.obs, decision.update, total.dfs, log_weights
    )
    arrays = {"innovation": expected.innovation, "residual": residual, "obs_status": status}
    arrays |= {"obs_dfs": shares} | _extras(system, problem, decision, total, residual)
    received, arrays = _of_all(problem, arrays)
    everyone = received.status
    for name in ("innovation", "residual"):  # of a fill value they mean nothing
        arrays[name] = np.where(everyone == ObsStatus.MISSING, np.nan, arrays[name])

    def fit_of(outcome: ObsStatus) -> dict[str, Array]:
        chosen = np.flatnonzero(status == outcome)
        rows = chosen if problem.rows is None else problem.rows[chosen]
        return obs.of_each(chosen) | {"row": rows, "dfs": shares[chosen]}

    diagnostics = figures(np.ones(len(status), np.bool_), list(range(len(total.state))))
    diagnostics |= {
        "dfs": dfs,
        "rank_histogram": expected.rank_histogram,
        "obs_counts": counts_of(everyone),
        "n_obs": len(everyone),
        "n_unreached": total.counts["unreached"],
        "method": _method_figures(system, decision, total),
        "warnings": find_warnings(system, problem, decision, total, residual, dfs, everyone),
    }
    if variables.state is not None:
        labels = np.full(len(status), -1) if variables.obs is None else variables.obs
        # Those after the state's are derived, and have figures only if they were observed.
        last = len(variables.names) if not variables.units else variables.state.max()
        diagnostics["variables"] = {
            name: figures(labels == i, [i])
            for i, name in enumerate(variables.names)
            if i <= last or (labels == i).any()
        }
    parameters = total.parameters.confirmed(system, total.state[:, 0])
    if len(parameters.positions):
        diagnostics["parameters"] = parameters.described(system, total.state[:, 0])
        for when, members in zip(("before", "after"), parameters.members, strict=True):
            arrays[f"parameters_{when}"] = problem.ensemble.with_dropped(members, np.nan)
    if (factor := decision.cycling_state.inflation_factor) is not None:
        diagnostics["inflation"] = {"mean": factor.mean(), "min": factor.min(), "max": factor.max()}
    diagnostics["localization"] = problem.radii or as_report(system.options.localization, {})
    if (scales := decision.cycling_state.error_scales) is not None:
        diagnostics |= {"obs_error_scale": scales.factors, "obs_error_cycles": scales.cycles}
    if (learnt := problem.cycling_state.bias) is not None:
        diagnostics |= {"bias": learnt.coefficients, "bias_state": learnt.states}
    if (limits := _limits(system, problem, total)) or problem.ensemble.is_in_files:
        diagnostics["limits"] = limits
    if problem.ensemble.areas:
        diagnostics["budgets"] = _budgets(problem, total)
    if problem.ensemble.dropped:
        diagnostics["failed_members"] = problem.ensemble.dropped
    if received.has_variables:
        used, withheld = fit_of(ObsStatus.USED), fit_of(ObsStatus.EVALUATE_ONLY)
        diagnostics["observations"] = by_variable(received, used, withheld)
        for name in diagnostics["observations"].keys() & diagnostics.get("variables", {}).keys():
            diagnostics["variables"][name]["n_obs"] = diagnostics["observations"][name]["read"]
    return arrays, cast(Diagnostics, plain(diagnostics)), received.reasons
