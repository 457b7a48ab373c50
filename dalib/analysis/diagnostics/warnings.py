"""Signs that a valid request is not the one its sender meant."""

import numpy as np

from dalib.analysis.inputs.problem import Problem
from dalib.analysis.options import FilterOptions
from dalib.analysis.pipeline import Outcome
from dalib.core.report import Notice
from dalib.core.types import Array, Floats
from dalib.observations.screening import ObsStatus

_COMMON_FILLS = (-999.0, -9999.0, -99999.0, -999.9, -9999.9, -999.99, -888888.0, -32767.0, -32768.0)
_SET_ASIDE = {
    ObsStatus.MISSING: ("missing_observations", "have no value"),
    ObsStatus.OUTLIER: ("outliers_rejected", "lie beyond qc.outlier_threshold"),
    ObsStatus.OUTSIDE_DOMAIN: ("observations_outside_domain", "reach no value of the state"),
    ObsStatus.BACKGROUND_MISSING: (
        "background_missing_at_observations",
        "lie where the background is missing",
    ),
}


def _about_status(status: Array) -> dict[str, str]:
    found = {}
    for code, (name, reason) in _SET_ASIDE.items():
        if count := int((status == code).sum()):
            found[name] = (
                f"{count} of {len(status)} observations {reason} and were not used. "
                f"The first is at position {np.argmax(status == code)}; see obs_status."
            )
    if not (status == ObsStatus.USED).any():
        found["no_observations"] = (
            "No observation was used: the analysis is the background, inflated as asked."
        )
    return found


def _about_values(problem: Problem, outcome: Outcome) -> dict[str, str]:
    found, prior = {}, outcome.background
    if prior.partly_missing:
        found["partly_missing_background"] = (
            f"{prior.partly_missing} values are missing in some members and not in others. "
            "They are returned unchanged."
        )
    suspects = np.isin(problem.observations.astype(np.float32), np.float32(_COMMON_FILLS))  # type: ignore[arg-type]
    if prior.undeclared_fills:
        found["undeclared_fill_value"] = (
            f"{prior.undeclared_fills} values of the background hold 1e20 or 9.97e36 in some "
            "member. These are standard fill values, and were taken as missing."
        )
    if suspects.any():
        found["suspected_fill_value"] = (
            f"{suspects.sum()} observations look like fill values, the first being "
            f"{problem.observations[suspects][0]:g} at position {np.argmax(suspects)}. They were "
            "taken as numbers. If they mean 'missing', set fill_value."
        )
    return found


def _about_fit(d: Floats, background: Floats, error: Floats) -> dict[str, str]:
    found = {}
    if (ratio := float((background / error).mean()) ** 0.5) < 0.1:
        found["ensemble_too_narrow"] = (
            f"The ensemble's spread is {ratio:.2g} times the observation error, too narrow for "
            "the observations to matter much. Check that R is a variance in the same units, or "
            "inflate the ensemble."
        )
    surprise = np.abs(d) / np.sqrt(background + error)
    typical = float(np.sqrt((surprise**2).mean()))
    if typical > 5 or surprise.max() > 10:
        found["large_innovations"] = (
            f"Innovations are typically {typical:.3g} times their expected size, and at most "
            f"{surprise.max():.3g} times. Check the units and positions of the observations; if "
            "they are right, the filter may have diverged, or qc.outlier_threshold is needed."
        )
    return found


def find_warnings(
    problem: Problem, options: FilterOptions, outcome: Outcome, background_variance: Floats
) -> list[Notice]:
    found = _about_status(outcome.status) | _about_values(problem, outcome)
    used, positions = outcome.status == ObsStatus.USED, problem.positions
    if used.any():
        error = outcome.seen.error.variance
        found |= _about_fit(outcome.seen.d[used], background_variance[used], error[used])
    if options.localization is None and not (positions.state is None and positions.obs is None):
        found["not_localized"] = (
            "Coordinates were given but no localization, so the analysis is global."
        )
    if clipped := outcome.report.figures.get("n_clipped"):
        found["clipped"] = (
            f"{clipped} values of the analysis were beyond their bounds and were set to them, which "
            "shifts the mean. Anamorphosis or 'truncated_gaussian' avoids that."
        )
    found |= outcome.report.warnings
    return [{"code": code, "message": message} for code, message in found.items()]
