"""What the cycles of a series show over time: their figures as rows, and signs of trouble.

A cycle is a dict with `time`, `job` and `diagnostics`.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise, product
from operator import itemgetter
from typing import IO, Any

import numpy as np
import scipy

from dalib.core.errors import InputError, quoted
from dalib.core.report import Notice
from dalib.core.types import Floats
from dalib.formats.tables.cells import Unclear, read_times
from dalib.formats.tables.csv import write_csv
from dalib.localization.geometry import RADII

Cycle = Mapping[str, Any]
Row = dict[str, Any]

# The columns of the fit to evaluate-only observations, by those of the fit to the ones in use.
EVALUATED = {
    "n_obs_used": "n_obs_evaluated",
    "innovation_mean": "evaluated_innovation_mean",
    "innovation_rms": "evaluated_innovation_rms",
    "residual_rms": "evaluated_residual_rms",
    "expected_rms": "evaluated_expected_rms",
    "chi2_per_obs": "evaluated_chi2_per_obs",
}
# `observed_spread` is the background's at the observations, as inflated. With `obs_std` it gives
# `expected_rms`, which `innovation_rms` should equal. `budget` is the area-weighted mean increment.
FIGURES = (
    "n_obs", "n_obs_used", "innovation_mean", "innovation_rms", "residual_rms", "expected_rms",
    "observed_spread", "obs_std", "chi2_per_obs", "background_mean", "analysis_mean",
    "background_spread", "analysis_spread", "background_rmse", "analysis_rmse", "inflation",
    *EVALUATED.values(), "budget",
)  # fmt: skip
_LABELS = ("time", "job", "variable", "units", "coordinate", "level_from", "level_to")
TUNED = (*RADII, "obs_error_scale")  # of an observed variable. The radii are there only if chosen.
COLUMNS = (*_LABELS, *FIGURES, "budget_sum", *TUNED)
_OF_BIAS = ("bias_group", "bias_term", "bias", "bias_std")  # only in a series that learns one


def _expected(spread: float | None, error: float | None) -> float | None:
    return None if spread is None or error is None else math.hypot(spread, error)


def _row(cycle: Cycle, name: str, figures: Mapping[str, Any]) -> Row:
    row, evaluated = {key: figures.get(key) for key in COLUMNS}, figures.get("evaluated", {})
    row["expected_rms"] = _expected(row["observed_spread"], row["obs_std"])
    row |= {column: evaluated.get(key) for key, column in EVALUATED.items()}
    return row | {"time": cycle["time"], "job": cycle["job"], "variable": name}


def _assumed(figures: Mapping[str, Any]) -> dict[str, float | None]:
    keys = {"observed_spread": "assumed_background_variance", "obs_std": "assumed_obs_variance"}
    variances = {name: figures["desroziers"][key] for name, key in keys.items()}
    return {name: variance and variance**0.5 for name, variance in variances.items()}


def _tuned(diagnostics: Mapping[str, Any], name: str) -> dict[str, float | None]:
    choice, scales = diagnostics.get("localization", {}), diagnostics.get("obs_error_scale", {})
    radii = choice.get("by_observation", {}).get(name, choice) if "chosen_by" in choice else {}
    return {key: radii.get(key) for key in RADII} | {"obs_error_scale": scales.get(name or "state")}


def by_variable(cycle: Cycle) -> list[Row]:
    """A cycle's row for each variable. Unless observations name theirs, "" is the whole state."""
    diagnostics = cycle["diagnostics"]
    variables, outcomes = diagnostics.get("variables", {}), diagnostics.get("observations", {})
    if not (variables and outcomes) and (diagnostics["n_obs"] or not variables):
        variables = {"": diagnostics} | variables
    by_name = {
        name: figures | _assumed(figures) | {"units": outcomes.get(name, {}).get("units")}
        for name, figures in variables.items()
    }
    for name in (name for name, figures in variables.items() if figures["n_obs"]):
        by_name[name] |= _tuned(diagnostics, name)
    for name, figures in diagnostics.get("parameters", {}).items():
        by_name[name] = by_name.get(name, {}) | figures
    for name, budget in diagnostics.get("budgets", {}).items():
        by_name[name] = by_name.get(name, {}) | {"budget": budget}
    inflation = {"inflation": diagnostics.get("inflation", {}).get("mean")}
    return [_row(cycle, name, figures | inflation) for name, figures in by_name.items()]


def _layers(outcome: Mapping[str, Any]) -> list[Row]:
    """A variable's layers. Those in use and the evaluate-only ones share one where its ends agree."""
    where, layers = itemgetter("coordinate", "from", "to"), {}
    for layer in outcome["levels"]:
        spreads = {"observed_spread": layer["background_spread"], "background_spread": None}
        layers[where(layer)] = layer | spreads
    for layer in outcome.get("evaluated_levels", ()):
        expected = {"expected_rms": _expected(layer["background_spread"], layer["obs_std"])}
        layers.setdefault(where(layer), {"n_obs_used": 0})["evaluated"] = layer | expected
    names = "coordinate", "level_from", "level_to"
    return [layers[key] | dict(zip(names, key, strict=True)) for key in sorted(layers)]


def by_level(cycle: Cycle) -> list[Row]:
    """A cycle's row for each layer of each observed variable."""
    return [
        _row(cycle, name, layer | {"units": outcome["units"]})
        for name, outcome in cycle["diagnostics"].get("observations", {}).items()
        for layer in _layers(outcome)
    ]


def by_coefficient(cycle: Cycle) -> Iterator[Row]:
    """A cycle's row for each coefficient of each group's bias."""
    diagnostics = cycle["diagnostics"]
    for name, groups in diagnostics.get("bias", {}).items():
        empty, states = _row(cycle, name, {}), diagnostics["bias_state"][name]["groups"]
        for group, coefficients in groups.items():
            for term, value in coefficients.items():
                cells = group, term, value, states[group]["std"][term]
                yield empty | dict(zip(_OF_BIAS, cells, strict=True))


def main_biases(cycles: Sequence[Cycle], most: int) -> dict[str, dict[str, list[Row]]]:
    """By variable, the groups with the most observations: a row of coefficients for each cycle."""
    states: dict[str, Any] = {}
    for cycle in cycles:
        states |= cycle["diagnostics"].get("bias_state", {})
    biases: dict[str, dict[str, list[Row]]] = {}
    for name, state in states.items():
        counts = Counter({group: own["n_obs"] for group, own in state["groups"].items()})
        for (group, _), cycle in product(sorted(counts.most_common(most)), cycles):
            if terms := cycle["diagnostics"].get("bias", {}).get(name, {}).get(group):
                row = {"time": cycle["time"], "job": cycle["job"], "terms": terms}
                biases.setdefault(name, {}).setdefault(group, []).append(row)
    return biases


def _with_sums(rows: Iterable[Row]) -> Iterator[Row]:
    """Give each row that has a budget the sum of its variable's budgets up to it."""
    sums: dict[str, float] = {}
    for row in rows:
        if row["budget"] is not None:
            row["budget_sum"] = sums[row["variable"]] = sums.get(row["variable"], 0) + row["budget"]
        yield row


def _column(rows: Iterable[Row], name: str) -> Floats:
    """One figure of each row, with NaN where a row has none."""
    return np.array([row[name] for row in rows], np.float64)


def time_series(cycles: Iterable[Cycle], *figures: str) -> dict[str, list[Row]]:
    """The rows of each variable that have any of some figures, in order of time."""
    by_name: dict[str, list[Row]] = {}
    for row in _with_sums(row for cycle in cycles for row in by_variable(cycle)):
        if any(row[figure] is not None for figure in figures):
            by_name.setdefault(row["variable"], []).append(row)
    return by_name


def budget_sums(cycles: Iterable[Cycle]) -> dict[str, float]:
    """The sum of each variable's budgets, over those cycles that have any."""
    return {name: rows[-1]["budget_sum"] for name, rows in time_series(cycles, "budget").items()}


def write_table(cycles: Sequence[Cycle], file: IO[bytes]) -> None:
    """Write the rows of all cycles as CSV."""
    kinds = by_variable, by_level, by_coefficient
    rows = (row for cycle in cycles for kind in kinds for row in kind(cycle))
    columns = COLUMNS + _OF_BIAS * any("bias" in cycle["diagnostics"] for cycle in cycles)
    write_csv(file, columns, (list(map(row.get, columns)) for row in _with_sums(rows)))


def cycle_time(text: str | None) -> str:
    """A cycle's time as 2024-03-01T06:00:00, in UTC. Such texts sort by time, in any calendar."""
    if text is None:
        raise InputError("series needs analysis_time (--time).", field="analysis_time")
    try:
        *date, seconds = read_times([text], None)[0] or ()
        year, month, day = map(int, date)
        if month == 2 and day in (29, 30) and 0 <= seconds < 86400:  # which models' calendars have
            clock = datetime.min + timedelta(seconds=int(seconds))
            return f"{year:04d}-02-{day}T{clock:%H:%M:%S}"
        return (datetime(year, month, day) + timedelta(seconds=int(seconds))).isoformat()
    except (Unclear, ValueError, OverflowError):
        detail = f"analysis_time is {quoted(text)}, but a time such as 2024-03-01T06:00 is needed."
        raise InputError(detail, field="analysis_time") from None


CODES = ("drifting", "lasting_bias", "observations_stopped", "one_sided_budget")
REMEMBERED = 60  # cycles
_DRIFT_CYCLES, _BIAS_CYCLES = 3, (20, 10, 5)
_CHANCE = 2e-4  # of a false alarm of bias in one cycle
_BUDGET_CYCLES = 20  # as many independent signs agree twice in a million times


def _named(variable: str) -> str:
    return f"The innovations of {quoted(variable)}" if variable else "The innovations"


def _drift(variable: str, rows: Sequence[Row]) -> str | None:
    """The errors lie far above what is expected of them and do not fall, or they have doubled."""
    recent, before = rows[-_DRIFT_CYCLES:], rows[:-_DRIFT_CYCLES]
    if len(recent) < _DRIFT_CYCLES:
        return None
    chi2, counts = _column(recent, "chi2_per_obs"), _column(recent, "n_obs_used")
    noise = 1 + 3 * np.sqrt(2 / counts)  # that a mean of so many squares can have
    advice = "The filter may be drifting away: check the inflation, the errors and the model."
    if (chi2 > np.maximum(noise, 2.5)).all() and chi2[-1] > 0.8 * chi2[0]:
        times = f"{chi2[-1] ** 0.5:.2g} times their expected size"
        return f"{_named(variable)} are {times}, and have been too large for {len(recent)} cycles. {advice}"
    now, then = _column(recent, "innovation_rms"), _column(before, "innovation_rms")
    if len(then) >= 5 and (now > 2 * np.sqrt(noise * np.median(then**2))).all():
        growth = f"from {np.median(then):.3g} to {now[-1]:.3g}"
        return f"{_named(variable)} have grown {growth}. {advice}"
    return None


def _bias(variable: str, rows: Sequence[Row]) -> str | None:
    """Apply Student's test to the last cycles' means, over stretches of several lengths."""
    for recent in (rows[-count:] for count in _BIAS_CYCLES if len(rows) >= min(_BIAS_CYCLES)):
        means, sizes = _column(recent, "innovation_mean"), _column(recent, "innovation_rms")
        count, mean, used = len(recent), means.mean(), _column(recent, "n_obs_used").sum()
        limit = scipy.special.stdtrit(count - 1, 1 - _CHANCE / 2) * means.std(ddof=1) / count**0.5
        is_plain = (means * mean > 0.5 * abs(mean) * sizes).all() and used >= 50
        if is_plain or abs(mean) > max(limit, 0.25 * np.sqrt(np.mean(sizes**2))):
            side = "above" if mean > 0 else "below"
            return (
                f"{_named(variable)} have a lasting bias: over {count} cycles the observations lay "
                f"{abs(mean):.3g} {side} the background."
            )
    return None


def _one_sided(variable: str, rows: Sequence[Row]) -> str | None:
    """The budgets keep one sign, add up to a tenth of the spread, and do not fade as in a spin-up."""
    recent = [row for row in rows if row["budget"]][-_BUDGET_CYCLES:]
    if len(recent) < _BUDGET_CYCLES or recent[-1]["analysis_mean"] is not None:  # a parameter
        return None
    budgets, spread = _column(recent, "budget"), _column(recent, "background_spread").mean()
    earlier, later = map(np.sum, np.split(np.abs(budgets), 2))
    if np.ptp(np.sign(budgets)) or not earlier + later > 0.1 * spread or later < 0.7 * earlier:
        return None
    return (
        f"The last {len(recent)} analyses that changed {quoted(variable)} have all "
        f"{'raised' if budgets[0] > 0 else 'lowered'} its mean, by {earlier + later:.3g} in all. "
        "Either they make up for a bias of the model, or they cause a drift."
    )


def _arrived(cycle: Cycle) -> set[str]:
    diagnostics = cycle["diagnostics"]
    outcomes = diagnostics.get("observations") or {
        "": diagnostics["obs_counts"] | {"read": diagnostics["n_obs"]}
    }
    return {name for name, outcome in outcomes.items() if outcome["read"] > outcome["missing"]}


def _stopped(cycles: Sequence[Cycle]) -> list[str]:
    """A type is missed once it has stayed away for longer than it ever did."""
    arrivals, messages = list(map(_arrived, cycles)), []
    for name in sorted(set().union(*arrivals)):
        seen = [i for i, names in enumerate(arrivals) if name in names]
        if len(seen) > 1 and len(cycles) - seen[-1] > max(b - a for a, b in pairwise(seen)):
            what = f"Observations of {quoted(name)}" if name else "Observations"
            last = cycles[seen[-1]]["time"]
            messages.append(f"{what} have stopped arriving: the last came at {last}.")
    return messages


def warnings_of(cycles: Sequence[Cycle]) -> list[Notice]:
    """The warnings that stand at the last of some cycles."""
    cycles = cycles[-REMEMBERED:]
    warnings = [Notice(code="observations_stopped", message=text) for text in _stopped(cycles)]
    lately = {cycle["time"] for cycle in cycles[-max(_BIAS_CYCLES) :]}
    tests = (
        ("drifting", "chi2_per_obs", _drift),
        ("lasting_bias", "innovation_mean", _bias),
        ("one_sided_budget", "budget", _one_sided),
    )
    for code, figure, test in tests:
        for variable, rows in time_series(cycles, figure).items():
            if rows[-1]["time"] in lately and (message := test(variable, rows)):
                warnings.append({"code": code, "message": message})
    return warnings
