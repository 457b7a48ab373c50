"""A factor on the background covariance that is learnt from the innovations (Miyoshi, 2011)."""

from typing import Literal

import numpy as np
from pydantic import Field

from dalib.core.options import Options
from dalib.core.types import Floats
from dalib.observations.laws import ErrorLaw

_MOST_SAY = 100  # of one observation, in that of a typical one


class Adaptive(Options):
    """A further factor on the background covariance, learnt from the innovations cycle by cycle.

    It comes back as the array `inflation_factor`. Send that with the next request.
    """

    kind: Literal["scalar", "field"] = "scalar"
    """One factor, or one for each value of the state, which needs localization."""

    std: float = Field(0.04, gt=0)
    """The assumed uncertainty of the factor that was sent. A larger one adapts faster."""

    lower: float = Field(1.0, gt=0)
    upper: float = Field(10.0, gt=0)

    def learn(self, factor: Floats | float, sums: Floats) -> Floats:
        """A Kalman update of the factor, from sums (..., 3) of the observations' `evidence`."""
        excess, signal, count = sums.T
        observed = factor * excess / signal
        variance = 2 / count * (factor * (signal + count) / signal) ** 2
        learnt = factor + self.std**2 / (self.std**2 + variance) * (observed - factor)
        return np.clip(np.where(signal > 0, learnt, factor), self.lower, self.upper)


def evidence(d: Floats, ensemble: Floats, other: Floats, law: ErrorLaw) -> Floats:
    """(p, 3): the variance that each innovation shows beyond `other`, the ensemble's, and 1.

    `ensemble` is the part of its expected variance that inflation scales, and `other` the rest.
    """
    ratio = ensemble / other
    squares = (1 + ratio) * law.surprise(d / np.sqrt(other), ratio)
    # A nearly exact observation is still one sample, and must not outvote all others.
    most = _MOST_SAY * max(float(np.median(ratio)), 1.0) if ratio.max() > _MOST_SAY else np.inf
    say = np.minimum(most / ratio, 1)
    return np.column_stack([say * (squares - 1), say * ratio, np.ones(len(d))])
