"""The checks that need nothing but the table, and what its reader has added to it."""

from dalib.core.errors import InputError
from dalib.observations.checks.base import Check, Evidence, Stage
from dalib.observations.table import Observations, ObsStatus

NEAR_SURFACE = 10.0  # m: what lies within this of the ground or the sea's surface is on it
FURTHEST_STATION = 500.0  # m above or below the model's ground
_ROUNDING = 1e-6  # hours


class ProviderFlags(Check):
    """Reject what the quality control of the observations' own file has rejected."""

    stage = Stage.TABLE

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        reason = "The file's own quality flags reject it."
        observations.reject(observations.flagged, ObsStatus.BAD_RECORD, reason)


class TimeWindow(Check):
    """Reject what lies outside `time_window`.

    A window holds its end and the analysis time. Its start belongs to the cycle before.
    """

    stage = Stage.TABLE

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        if evidence.time_window is None:
            return
        if (hours := evidence.hours) is None:
            raise InputError("time_window needs obs_time, in hours.", field="obs_time")
        before, after = evidence.time_window
        is_inside = (hours > min(_ROUNDING - before, -_ROUNDING)) & (hours <= after + _ROUNDING)
        observations.reject(
            ~is_inside & observations.is_open,
            ObsStatus.OUTSIDE_WINDOW,
            f"It is {{:+.4g}} hours from the analysis, and the window runs from after -{before:g} "
            f"to +{after:g}.",
            hours,
        )


class Level(Check):
    """Reject what lies aloft or at depth, if the background has its variable only at the surface."""

    stage = Stage.TABLE

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        observations.reject(
            (observations.off_surface > NEAR_SURFACE) & observations.is_open,
            ObsStatus.OUTSIDE_DOMAIN,
            "It lies about {:.0f} m from the surface, and the background has its variable only there.",
            observations.off_surface,
        )


class StationHeight(Check):
    """Set aside a station whose height is too far from the model's ground to be compared with it."""

    stage = Stage.TABLE

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        height = observations.above_ground
        observations.reject(
            ((height > FURTHEST_STATION) | (height < -FURTHEST_STATION)) & observations.is_open,
            ObsStatus.SET_ASIDE,
            f"Its station stands {{:+.0f}} m from the model's ground, which is over {FURTHEST_STATION:g}.",
            height,
        )
