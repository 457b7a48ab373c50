"""Factors on R that a series learns: the mean of residual times innovation estimates R.

That is the relation of Desroziers et al. (2005, QJRMS 131), cycled beside the inflation as by Li, Kalnay
and Miyoshi (2009, QJRMS 135). Both feed on the same innovations. So a new factor is learnt quickly,
and the inflation waits meanwhile: it would otherwise take an error in R for one of the spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.types import Floats, Ints, Mask
from dalib.localization.geometry import Variables
from dalib.observations.network import Network
from dalib.observations.options import ErrorDistribution

LIMITS = 0.01, 100.0
_QUICK, _SLOWEST = 5, 0.05  # the cycles after which a step is half as long, and the least step
_FEW = 10  # observations, with which a cycle counts as half of one
_LARGEST = (
    9  # of one observation: a gross error, or a place where the filter is lost, says little of R
)
_UNNAMED = "state"


def _labels(variables: Variables, count: int) -> tuple[Sequence[str], Ints]:
    if variables.obs is None:
        return [_UNNAMED], np.zeros(count, np.int64)
    return variables.names, variables.obs


@dataclass(frozen=True)
class ErrorScales:
    """By observed variable: the factor on its error variances, and the cycles that it was learnt from."""

    factors: dict[str, float] = field(default_factory=dict)
    cycles: dict[str, int] = field(default_factory=dict)

    def applied(self, error: Covariance, variables: Variables) -> Covariance:
        names, labels = _labels(variables, len(error.variance))
        factors = np.array([self.factors.get(name, 1.0) for name in names])[labels]
        matrix = None if error.matrix is None else error.matrix * np.outer(factors, factors) ** 0.5
        return replace(error, variance=error.variance * factors, matrix=matrix)

    def are_new(self, variables: Variables, used: Mask) -> bool:
        """Whether most of the observations in use have a factor that is still in its first cycles."""
        names, labels = _labels(variables, len(used))
        is_new = np.array([self.cycles.get(name, 0) < 2 * _QUICK for name in names])
        return 2 * int(is_new[labels[used]].sum()) > int(used.sum())

    def learnt(
        self, innovation: Floats, residual: Floats, network: Network, errors: ErrorDistribution
    ) -> "ErrorScales":
        """The factors after an analysis on this network. `innovation` is NaN for what it did not use."""
        # A robust distribution has allowed for gross errors, which say nothing of R.
        ratios = innovation * residual / network.error.variance
        ratios *= errors.weight(residual / network.error.std)
        ratios = np.clip(ratios, -_LARGEST, _LARGEST)
        names, labels = _labels(network.positions.variables, len(ratios))
        factors = dict(self.factors)
        cycles, is_known = dict(self.cycles), np.isfinite(ratios)
        for label in np.unique(labels[is_known]):
            name, own = names[label], ratios[is_known & (labels == label)]
            step = max(1 / (1 + cycles.get(name, 0) / _QUICK), _SLOWEST)
            change = 1 + step * len(own) / (len(own) + _FEW) * (own.mean() - 1)
            factor = factors.get(name, 1.0) * np.clip(change, 0.5, 2)
            factors[name], cycles[name] = float(np.clip(factor, *LIMITS)), cycles.get(name, 0) + 1
        return ErrorScales(factors, cycles)
