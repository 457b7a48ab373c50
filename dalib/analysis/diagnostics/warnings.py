"""Signs that a valid request is not the one its sender meant."""

import numpy as np

from dalib.analysis.decide import Decision
from dalib.analysis.diagnostics.sums import NAMED, STATE_SUMS, Sums
from dalib.analysis.problem import Problem
from dalib.analysis.system import System
from dalib.analysis.tuning.radius import FEWEST_MEMBERS
from dalib.core.errors import quoted
from dalib.core.report import Notice
from dalib.core.types import Array, Floats, Mask
from dalib.ensembles.prior import looks_like_fill
from dalib.observations.checks.base import GROSS
from dalib.observations.table import ObsStatus

_LOCALIZE = "Set localization.radius to 'auto' (--radius auto)"
_SET_ASIDE = {
    ObsStatus.MISSING: ("missing_observations", "have no value, or a fill value,"),
    ObsStatus.OUTLIER: ("outliers_rejected", "lie beyond qc.outlier_threshold"),
    ObsStatus.OUTSIDE_DOMAIN: (
        "observations_outside_domain",
        "lie outside the model's domain or levels",
    ),
    ObsStatus.BACKGROUND_MISSING: (
        "background_missing_at_observations",
        "lie where the background is missing",
    ),
    ObsStatus.OUTSIDE_WINDOW: ("observations_outside_window", "lie outside time_window"),
}


def _about_status(status: Array) -> dict[str, str]:
    warnings = {}
    for code, (name, reason) in _SET_ASIDE.items():
        if count := int((status == code).sum()):
            warnings[name] = (
                f"{count} of {len(status)} observations {reason} and were not used. "
                f"The first is at position {np.argmax(status == code)}; see obs_status."
            )
    if not (status == ObsStatus.USED).any():
        warnings["no_observations"] = (
            "No observation was used: the analysis is the background, with any inflation, noise or "
            "constraint that was asked for."
        )
    return warnings


def _about_values(partly_missing: int, undeclared_fills: int) -> dict[str, str]:
    warnings = {}
    if partly_missing:
        warnings["partly_missing_background"] = (
            f"{partly_missing} values are missing in some members and not in others. "
            "They are returned unchanged."
        )
    if undeclared_fills:
        warnings["undeclared_fill_value"] = (
            f"{undeclared_fills} values of the background hold 1e20 or 9.97e36 in some "
            "member. These are standard fill values, and were taken as missing."
        )
    return warnings


def _about_fills(problem: Problem, is_gross: Mask) -> dict[str, str]:
    """Of observations that were used although they lie far off, as those of plain arrays are."""
    rows = np.flatnonzero(is_gross)
    if not len(rows := rows[looks_like_fill(problem.observations.value[rows])]):
        return {}
    position = rows[0] if problem.rows is None else problem.rows[rows[0]]
    message = (
        f"{len(rows)} observations look like fill values, the first being "
        f"{problem.observations.value[rows[0]]:g} at position {position}. They were taken as numbers. "
        "If they mean 'missing', set fill_value."
    )
    return {"suspected_fill_value": message}


def _about_members(problem: Problem, partly_missing: int) -> dict[str, str]:
    failed = set(problem.ensemble.failed)
    if partly_missing and not problem.ensemble.drops_failed:
        failed |= problem.ensemble.empty_members()
    if not failed:
        return {}
    *others, last = map(str, sorted(failed)[:20])
    who = f"Members {', '.join(others)} and {last} have" if others else f"Member {last} has"
    who = f"{who} failed (counting from 0; {len(failed)} of {problem.layout.members})"
    if problem.ensemble.drops_failed:
        return {"members_dropped": f"{who}: left out of the analysis, and returned as they came."}
    outcome = "What is missing in one member is analysed in none. Set failed_members to 'drop'."
    return {"members_failed": f"{who}, and hold no values. {outcome}"}


def _about_reach(system: System, total: Sums) -> dict[str, str]:
    """Of whole variables, where they have names: parts of a field are often far from any observation."""
    local, names = system.options.localization, system.variables.names
    if local is None or local.variables or local.correlation_threshold is not None:
        return {}
    values, unreached = (total.state[:, STATE_SUMS.index(key)] for key in ("values", "unreached"))
    if names:
        whole = np.flatnonzero((unreached > 0) & (unreached == values))
        which = ", ".join(quoted(names[i]) for i in whole[:20])
        way = "list it in localization.global_variables"
    else:
        shown = list(map(str, total.unreached))
        if unreached[0] > len(shown):
            shown.insert(NAMED, "...")
        which = f"{unreached[0]:,.0f} of the values, at the positions {', '.join(shown)}"
        way = "give it a row of NaN in state_coords"
    if not (which and unreached.any()):
        return {}
    advice = f"If a parameter with no position is among them, {way}."
    return {"values_unreached": f"No observation reached {which}. {advice}"}


def _about_fit(d: Floats, background: Floats, error: Floats) -> dict[str, str]:
    warnings = {}
    if (ratio := float((background / error).mean()) ** 0.5) < 0.1:
        warnings["ensemble_too_narrow"] = (
            f"The ensemble's spread is {ratio:.2g} times the observation error, too narrow for "
            "the observations to matter much. Check that R is a variance in the same units, or "
            "inflate the ensemble."
        )
    surprise = np.abs(d) / np.sqrt(background + error)
    typical = float(np.sqrt((surprise**2).mean()))
    if typical > 5 or surprise.max() > GROSS:
        warnings["large_innovations"] = (
            f"Innovations are typically {typical:.3g} times their expected size, and at most "
            f"{surprise.max():.3g} times. Check the units and positions of the observations; if "
            "they are right, the filter may have diverged, or qc.outlier_threshold is needed."
        )
    return warnings


def _about_collapse(
    system: System, k: int, total: Sums, used: Mask, residual: Floats, dfs: float
) -> dict[str, str]:
    """The spread has fallen far, and the observations show an error that it does not cover.

    `residual` is in error standard deviations. A sound analysis misses by less than 1, and has the
    variance dfs / p at the observations.
    """
    variables, p = system.variables, len(residual)
    values, before, after = total.state[:, :3].T
    has_fallen = after < 0.1 * before
    has_too_few = min(values.sum(), p) >= k and dfs < p / 2
    unexplained = np.mean(residual**2 * system.options.obs_error.weight(residual)) - 1
    if not (has_fallen.any() and has_too_few and unexplained > 5 * dfs / p + 3 * (2 / p) ** 0.5):
        return {}
    observed = 0 if variables.obs is None else np.bincount(variables.obs[used], None, len(values))
    shown = int(np.argmax(has_fallen * (1 + observed)))
    whose = f" of {quoted(variables.names[shown])}" if variables.names else ""
    spreads = np.sqrt(total.state[shown, 1:3] / values[shown])
    advice = "Use a smaller localization.radius" if system.options.localization else _LOCALIZE
    message = (
        f"The ensemble has collapsed: the spread{whose} fell from {spreads[0]:.3g} to "
        f"{spreads[1]:.3g}, yet the analysis misses the observations by more than their error. "
        f"{k} members cannot fit {p:,} observations at once. {advice}."
    )
    return {"ensemble_collapsed": message}


def _about_radii(problem: Problem) -> dict[str, str]:
    if problem.radii is None or problem.radii.get("chosen_by") != "correlations":
        return {}
    message = (
        f"To choose a radius by trial takes {FEWEST_MEMBERS} members that differ, and this ensemble has "
        "too few. So it follows from the length of their correlations, which is a rougher guide. "
        "Use more members, or give localization.radius."
    )
    return {"radius_from_correlations": message}


def _about_analysis(system: System, total: Sums) -> dict[str, str]:
    warnings = {}
    if clipped := total.counts["clipped"]:
        warnings["clipped"] = (
            f"{clipped} values of the analysis were beyond their bounds and were set to them, which "
            "shifts the mean. Anamorphosis or 'truncated_gaussian' avoids that."
        )
    if count := total.counts.get("unobservable"):
        warnings["unobservable_analysis"] = (
            f"{count} values of H(analysis) are not finite, or not positive under lognormal errors, "
            "so these members would be refused as a background. Use anamorphosis or bounds."
        )
    return warnings


def _about_valid_ranges(problem: Problem, total: Sums) -> dict[str, str]:
    counts = total.state[:, STATE_SUMS.index("beyond_valid_range")]
    if not counts.any():
        return {}
    names = ", ".join(quoted(problem.ensemble.variables[i].name) for i in np.flatnonzero(counts))
    message = f"The analysis of {names} leaves the file's valid range, so readers may mask it."
    return {"beyond_valid_range": f"{message} Leave bounds out, or set them within that range."}


def _about_signs(system: System, total: Sums) -> dict[str, str]:
    keys = ("negative_before", "negative_after")
    before, after = (total.state[:, STATE_SUMS.index(key)] for key in keys)
    bounded = {each.variable for each in system.bounded if each.bounds.lower is not None}
    turned = [i for i in np.flatnonzero((before == 0) & (after > 0)) if i not in bounded]
    if not turned:
        return {}
    names = ", ".join(quoted(system.variables.names[i]) for i in turned[:20])
    message = (
        f"The analysis of {names} is negative at {after[turned].sum():,.0f} points, and the "
        "background at none. If it cannot be, set bounds with lower 0 for it, or give it its CF "
        "standard_name with the option attributes."
    )
    return {"became_negative": message}


def find_warnings(
    system: System,
    problem: Problem,
    decision: Decision,
    total: Sums,
    residual: Floats,
    dfs: float | None,
    status: Array,
) -> list[Notice]:
    """`status` is of all the request's observations, also those that the passes did not see."""
    expected = decision.expected
    used = decision.status == ObsStatus.USED
    assert expected is not None
    partly_missing = total.counts["partly_missing"] + expected.partly_missing
    warnings = _about_status(status)
    warnings |= _about_members(problem, partly_missing)
    warnings |= _about_values(partly_missing, total.counts["undeclared_fills"])
    if used.any():
        error = system.observing.error.variance[used]
        allowed = GROSS * np.sqrt(expected.variance + system.observing.error.variance)
        warnings |= _about_fills(problem, used & (np.abs(expected.d) > allowed))
        warnings |= _about_reach(system, total)
        warnings |= _about_fit(expected.d[used], expected.variance[used], error)
        if dfs is not None and system.covariance.ensemble_share:
            misses = residual[used]
            if system.observing.is_lognormal:
                misses = -np.log1p(-misses / problem.observations.value[used])
            k = problem.ensemble.count
            warnings |= _about_collapse(system, k, total, used, misses / np.sqrt(error), dfs)
    warnings |= _about_radii(problem) | _about_analysis(system, total)
    warnings |= decision.warnings | total.report.warnings
    warnings |= problem.warnings | _about_valid_ranges(problem, total) | _about_signs(system, total)
    return [{"code": code, "message": message} for code, message in warnings.items()]
