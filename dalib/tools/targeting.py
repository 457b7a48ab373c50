"""`target`: rank candidate observations by the variance that they would remove (Bishop et al., 2001).

X (k, n) and Y (k, p) are perturbations, here divided by the root of k - 1.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from dalib.analysis.arrays import ARRAYS as ANALYSIS_ARRAYS
from dalib.analysis.blocks import WHOLE
from dalib.analysis.observe import Background, observe
from dalib.analysis.pipeline import Request
from dalib.core.arrays import as_floats, refuse_where
from dalib.core.covariance import per_value
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.layout import Layout
from dalib.core.options import Options
from dalib.core.result import Result
from dalib.core.types import Floats, Ints
from dalib.ensembles.prior import overflow
from dalib.localization.geometry import Geometry
from dalib.localization.index import Neighbourhoods
from dalib.observations.operators import CSR_PARTS
from dalib.solvers.domains import Local
from dalib.solvers.gain import tapered_product
from dalib.tools import ByDistance, Tool, declared_size


def weights_of(geometry: Geometry, count: int) -> Any:
    """Each candidate's weight (n, p) at each value, in an analysis of `count` of them."""
    if 0 < geometry.metric.max_obs < count:
        raise UnsupportedError(
            f"Targeting cannot tell which of {count} observations localization.max_obs would drop. "
            "Raise it, or leave it out.",
            field="localization.max_obs",
        )
    geometry = replace(geometry, metric=geometry.metric._replace(max_obs=0))
    return Local(Neighbourhoods(geometry), 1).weights


class _Global:
    def __init__(self, X: Floats, Y: Floats, variance: Floats) -> None:
        self._X, self._Y, self._variance = X, Y, variance

    def reductions(self) -> Floats:
        X, Y = self._X, self._Y
        if len(X) <= Y.shape[1]:
            removed = np.einsum("ij,ij->j", (X @ X.T) @ Y, Y)
        else:
            removed = np.square(X.T @ Y).sum(axis=0)
        return removed / (np.einsum("ij,ij->j", Y, Y) + self._variance)

    def observe(self, pick: int) -> None:
        y, variance = self._Y[:, pick].copy(), self._variance[pick]
        total = y @ y + variance
        pull = y / (total * (1 + np.sqrt(variance / total)))
        for A in (self._X, self._Y):
            A -= np.outer(pull, y @ A)


class _Local:
    """The LETKF: each value has an analysis of its own, in which a weight divides R.

    For each pair of a value and a candidate that reaches it, this keeps their covariance and the
    innovation's variance in that analysis. A pick takes q q' from the covariance of its weights.
    """

    def __init__(self, X: Floats, Y: Floats, variance: Floats, weights: Any) -> None:
        self._X, self._Y, self._candidate = X, Y, weights.indices
        self._value = np.repeat(np.arange(X.shape[1]), np.diff(weights.indptr))
        self._covariance = (len(X) - 1) * tapered_product(weights, X, Y).data / weights.data
        self._spread = np.einsum("ij,ij->j", Y, Y)[self._candidate]
        self._error = variance[self._candidate] / weights.data
        self._taken: list[tuple[Ints, Floats]] = []  # of each pick, the values and their q

    def reductions(self) -> Floats:
        removed = self._covariance**2 / (self._spread + self._error)
        return np.bincount(self._candidate, removed, self._Y.shape[1]).astype(np.float64)

    def observe(self, pick: int) -> None:
        pairs, y = self._candidate == pick, self._Y[:, pick]
        values = self._value[pairs]
        q = np.tile(y, (len(values), 1))
        for earlier, their_q in self._taken:
            _, here, there = np.intersect1d(values, earlier, True, True)
            q[here] -= their_q[there] * (their_q[there] @ y)[:, None]
        q /= np.sqrt(self._spread[pairs] + self._error[pairs])[:, None]
        self._taken.append((values, q))

        touched = np.flatnonzero(np.isin(self._value, values))
        row = np.searchsorted(values, self._value[touched])
        along_x = np.einsum("ij,ji->i", q, self._X[:, values])[row]
        along_y = np.einsum("ij,ji->i", q[row], self._Y[:, self._candidate[touched]])
        self._covariance[touched] -= along_x * along_y
        self._spread[touched] = np.maximum(self._spread[touched] - along_y**2, 0)


def choose(
    X: Floats, Y: Floats, variance: Floats, count: int, weights: Any = None
) -> tuple[Ints, Floats, Floats]:
    """Pick candidates one by one, each given those before it.

    Returns the picks, what each removes in its turn, and what every candidate would remove alone.
    """
    X, Y = (A / (len(A) - 1) ** 0.5 for A in (X, Y))
    analysis = _Global(X, Y, variance) if weights is None else _Local(X, Y, variance, weights)
    alone = now = analysis.reductions()
    picks, gains = list[int](), []
    for _ in range(min(count, len(variance))):
        if picks:
            analysis.observe(picks[-1])
            now = analysis.reductions()
            now[picks] = -1
        picks.append(int(np.argmax(now)))
        gains.append(now[picks[-1]])
    return np.array(picks, np.int64), np.array(gains), alone


class TargetingOptions(Options):
    """Which of some possible observations would remove the most variance."""

    count: int = Field(1, ge=1)
    """How many to pick, each given those before it."""

    localization: ByDistance | None = None
    member_axis: int = 0


_CANDIDATES = ("obs_index", "H", *CSR_PARTS, "obs_ensemble")
_AS_ANALYSED = ("background", "R", "obs_std", *_CANDIDATES, "state_coords", "obs_coords")
ARRAYS = {name: ANALYSIS_ARRAYS[name] for name in _AS_ANALYSED}
ARRAYS["importance"] = "The shape of a member: the weight of each value's variance. By default 1."
RESULT_ARRAYS = {
    "chosen": "The candidates in the order picked.",
    "chosen_reduction": "The variance that each removes in its turn.",
    "reduction": "(p,) The variance that each candidate would remove alone.",
}


def _count_candidates(arrays: Mapping[str, Any], member_axis: int) -> int:
    axes = {"obs_index": None, "H": 0, "obs_ensemble": -1, "H_indptr": None, "obs_coords": 0}
    for name, axis in axes.items():
        if name in arrays and arrays[name].ndim:
            count = arrays[name].size if axis is None else arrays[name].shape[axis]
            return max(count - (name == "H_indptr"), 0)
    return Layout.of(arrays["background"], member_axis).size


class TargetingTool(Tool[TargetingOptions]):
    """`background` may be a forecast for a later time, with `obs_ensemble` at the time of observing."""

    described = TargetingOptions
    array_names = ARRAYS

    def values_held(self) -> int:
        """Several copies of X, and Y."""
        if (background := self.arrays.get("background")) is None or callable(self.arrays.get("H")):
            return 0
        k = Layout.of(background, axis := self.options.member_axis).given[axis]
        return 3 * declared_size(background) + 2 * k * _count_candidates(self.arrays, axis)

    def check(self) -> tuple[Request, Floats]:
        """The analysis of all candidates, and the importance (n,) of each value."""
        arrays = dict(self.arrays)
        if "background" not in arrays or callable(arrays.get("H")):
            detail = "background is required, and H cannot be a function."
            raise InputError(detail, field="background")
        importance = as_floats(arrays.pop("importance", 1.0), "importance")
        refuse_where(~(importance >= 0), importance, "importance", "it must be 0 or more.")
        arrays["observations"] = np.zeros(p := _count_candidates(arrays, self.options.member_axis))
        request = Request.read(arrays | self.options.model_dump(exclude={"count"}))
        if request.problem.network.error.matrix is not None or self.options.count > p:
            detail = f"Targeting needs a diagonal R, and count at most {p}, the candidates."
            raise InputError(detail, field="count")
        if "global_values" in request.system.features:
            raise InputError("Targeting needs a position for each value.", field="state_coords")
        importance = importance.ravel() if importance.ndim else importance
        return request, per_value(importance, "importance", request.problem.layout.size)

    def compute(self) -> tuple[dict[str, Any], dict[str, Any]]:
        request, importance = self.check()
        problem, system, count = request.problem, request.system, self.options.count
        problem.ensemble.refuse_infinity()
        background = Background(system, problem.ensemble)
        observed = observe(background, problem.operator.applied)
        prior = background.read(WHOLE).prior
        if observed.missing is not None:
            observed.Y[:, observed.missing] = 0
        geometry = system.geometry.whole
        weights = None if geometry is None else weights_of(geometry, count)
        X, variance = prior.X * np.sqrt(importance), problem.network.error.variance
        picks, gains, alone = choose(X, observed.Y, variance, count, weights)
        if not np.isfinite(alone.sum() + gains.sum()):
            raise overflow()
        total, removed = float(prior.variance @ importance), float(gains.sum())
        diagnostics = {"total_variance": total, "removed_variance": removed, "warnings": []}
        return {"chosen": picks, "chosen_reduction": gains, "reduction": alone}, diagnostics


def target(background: Any, **request: Any) -> Result:
    """Rank candidate observations by the ensemble variance that they would remove.

    Parameters
    ----------
    background : array (k, ...)
    **request
        The p candidates as `obs_index`, `H`, `obs_ensemble` or `obs_coords`, by default every
        value; their errors as `obs_std` or a diagonal `R`; the `count` to pick; and optionally
        `importance`, `localization`, `state_coords` and `member_axis`.

    Returns
    -------
    Result
        `reduction` (p,) is what each candidate would remove alone. `chosen` (count,) has the
        picks in order, and `chosen_reduction` what each removes after those before it.

    Examples
    --------
    >>> import dalib
    >>> dalib.target([[0, 1, 5], [1, 0, 0], [2, 2, -5]], R=1).chosen.tolist()
    [2]
    """
    return TargetingTool.read({"background": background, **request}).run()
