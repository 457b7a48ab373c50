"""The checks that compare the observations with the background."""

from collections.abc import Iterator

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.observations.checks.base import GROSS, Check, Evidence, Stage
from dalib.observations.table import Observations, ObsStatus

_TOO_LARGE = "Its innovation, {:.4g}, is over"


class Fills(Check):
    """Take a usual fill value as missing, if it lies far outside the ensemble."""

    stage = Stage.INNOVATIONS

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        innovation, variance = evidence.innovation, evidence.expected_variance
        if innovation is None or variance is None or not observations.like_fill.any():
            return
        is_fill = observations.like_fill & (np.abs(innovation) > GROSS * np.sqrt(variance()))
        for unknown in (evidence.outside, evidence.background_missing):
            is_fill &= True if unknown is None else ~unknown
        reason = "Its value is a usual fill, and lies {:.4g} from the background."
        observations.reject(is_fill, ObsStatus.MISSING, reason, innovation)


class Unusable(Check):
    """Reject what has no value or no counterpart in the background, and withhold what is only compared."""

    stage = Stage.INNOVATIONS

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        for failed, status, reason in (
            (np.isnan(observations.value), ObsStatus.MISSING, "It has no value."),
            (evidence.outside, ObsStatus.OUTSIDE_DOMAIN, "It lies outside the model's domain."),
            (
                evidence.background_missing,
                ObsStatus.BACKGROUND_MISSING,
                "The background is missing there, as on land or in a failed member.",
            ),
            (
                observations.evaluate_only,
                ObsStatus.EVALUATE_ONLY,
                "It is only compared, as evaluate_only, its qc flag or its file asks.",
            ),
        ):
            if failed is not None:
                observations.reject(failed, status, reason)


class OutOfReach(Check):
    """Reject what localization keeps from every value of the state."""

    stage = Stage.INNOVATIONS

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        if evidence.out_of_reach is not None:
            reason = "Localization lets it reach no value of the state."
            observations.reject(evidence.out_of_reach, ObsStatus.OUTSIDE_DOMAIN, reason)


class OutlierTest(Check):
    """Reject an innovation beyond `qc.outlier_threshold` of its expected standard deviations."""

    stage = Stage.INNOVATIONS

    def apply(self, observations: Observations, evidence: Evidence) -> None:
        threshold, innovation = evidence.qc.outlier_threshold, evidence.innovation
        if threshold is None or innovation is None or evidence.expected_variance is None:
            return
        std = np.sqrt(evidence.expected_variance())
        observations.reject(
            np.abs(innovation) > threshold * std,
            ObsStatus.OUTLIER,
            f"{_TOO_LARGE} {threshold:g} times the expected {{:.4g}}.",
            innovation,
            std,
        )

    @staticmethod
    def gross_errors(observations: Observations) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield the rows that it found beyond GROSS, with their innovations and the size expected."""
        for reason in observations.reasons:
            if reason.sentence.startswith(_TOO_LARGE):
                innovation, std = map(np.asarray, reason.figures)
                is_gross = np.abs(innovation) > GROSS * std
                yield reason.rows[is_gross], innovation[is_gross], std[is_gross]
