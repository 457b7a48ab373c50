"""Filters that take their gain from a larger ensemble than they return.

The third pass makes that augmented ensemble, and takes the members back from it.
"""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from dalib.core.errors import InputError, UnsupportedError
from dalib.filters.base import LINEAR, CovarianceTerms, Needs, Rotating, Setup, TransformFilter

_FEATURES = LINEAR | {"localization", "robust_errors"}


class EnOI(TransformFilter):
    """Ensemble optimal interpolation: B is the covariance of the array `static_ensemble`.

    One member is enough, and several are each analysed on their own. With `ensemble_weight` it is a
    hybrid, which transforms the members together with the static ones.
    """

    name: Literal["enoi"] = "enoi"
    citation = "Evensen (2003), Ocean Dynamics 53"
    features = _FEATURES | {"static_ensemble", "obs_ensemble"}
    kalman = "no"

    scale: float = Field(1.0, gt=0)
    """A factor on the static ensemble's covariance."""

    ensemble_weight: float = Field(0.0, ge=0, lt=1)
    """The share of the background's own covariance."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, members=2 if self.ensemble_weight else 1)

    @property
    def covariance(self) -> CovarianceTerms:
        return CovarianceTerms(self.ensemble_weight, self.scale * (1 - self.ensemble_weight))

    def check(self, setup: Setup) -> None:
        if setup.network.static is None:
            detail = "The method 'enoi' needs static_ensemble: members whose covariance is B."
            raise InputError(detail, field="static_ensemble")
        if "obs_ensemble" in setup.features and setup.network.static.observed is None:
            detail = (
                "Beside obs_ensemble, 'enoi' needs static_obs_ensemble: H of the static members."
            )
            raise InputError(detail, field="static_obs_ensemble")


class GETKF(Rotating, TransformFilter):
    """Gain-form ETKF: `localization.vertical_radius` tapers the ensemble's covariance, and not R.

    Observations then need no height, so it suits those of a whole column, such as radiances.
    """

    name: Literal["getkf"] = "getkf"
    citation = "Bishop, Whitaker and Lei (2017), Monthly Weather Review 145"
    features = _FEATURES

    variance_kept: float = Field(0.95, gt=0, le=1)
    """Use so many modes of the vertical taper that each level has this share of it. 1 takes all."""

    @property
    def covariance(self) -> CovarianceTerms:
        return CovarianceTerms(modulation=self.variance_kept)

    def check(self, setup: Setup) -> None:
        localization = setup.localization
        if localization is None or not localization.is_vertical:
            if self.variance_kept != GETKF().variance_kept:
                detail = "method.variance_kept needs localization.vertical_radius."
                raise UnsupportedError(detail, field="method.variance_kept")
            return
        if any(radii.vertical_radius for radii in (localization.by_observation or {}).values()):
            detail = "'getkf' tapers the state's covariance, so all observations share one vertical_radius."
            raise UnsupportedError(detail, field="localization.by_observation")
        if localization.correlation_threshold is not None:
            detail = "'getkf' cannot judge correlations by its modulated members."
            raise UnsupportedError(detail, field="localization.correlation_threshold")
