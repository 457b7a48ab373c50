"""What the diagnostics keep of the second pass, so that they need no observed ensemble later."""

from dataclasses import dataclass

import numpy as np

from dalib.analysis.background import Background
from dalib.analysis.departures import Departures
from dalib.analysis.observe import Observed
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.scores import rank_histogram


@dataclass(frozen=True)
class Expected:
    """The background at all observations."""

    innovation: Floats  # in the caller's units
    d: Floats  # as in Departures, like the variance
    variance: Floats  # of the background, as the method takes it to be
    rank_histogram: Ints  # of those in use
    partly_missing: int


def expected_of(
    background: Background, observed: Observed, values: Floats, seen: Departures, used: Mask
) -> Expected:
    system = background.system
    share, added = system.options.method.ensemble_share, system.added_variance
    Y = seen.Y if share == 1 else seen.Y * share**0.5
    noise = np.sqrt(system.other_variance)
    ranks = rank_histogram(Y, seen.d, noise, np.flatnonzero(used), background.log_weights)
    unknown = system.outside if observed.missing is None else system.outside | observed.missing
    return Expected(
        np.where(unknown, np.nan, values - observed.mean),
        seen.d,
        seen.ensemble_variance(background) + added,
        ranks,
        observed.partly_missing if "obs_ensemble" in system.features else 0,
    )
