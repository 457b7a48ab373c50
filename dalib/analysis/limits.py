"""The physical limits that a variable has by default, and how members are brought back within them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.core.types import Array, Floats, Ints

_ROUNDING = 1e-12  # of a column's size: what splitting it and joining it again may change

Ends = tuple[float | None, float | None]


def finite_ends(ends: Sequence[float]) -> Ends:
    lower, upper = (float(end) if np.isfinite(end) else None for end in ends)
    return lower, upper


@dataclass(frozen=True)
class PhysicalLimits:
    """An end is None where there is none, since a plan is stored as JSON."""

    ends: Ends
    inner: Ends  # the nearest values that are still within them once they are stored
    source: str

    @property
    def range(self) -> tuple[float, float]:
        lower, upper = self.inner
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def described(self) -> dict[str, Any]:
        return {"lower": self.ends[0], "upper": self.ends[1], "source": self.source}

    def exceeded_in(self, members: Floats) -> Ints:
        """Return the columns in which some member lies beyond them."""
        (lower, upper), is_beyond = self.inner, np.zeros(members.shape[1], np.bool_)
        if lower is not None:
            is_beyond |= members.min(axis=0) < lower
        if upper is not None:
            is_beyond |= members.max(axis=0) > upper
        return np.flatnonzero(is_beyond)

    def brought_back(
        self, members: Floats, background: Array, weights: Floats
    ) -> tuple[Floats, int]:
        """Return the members (k, m) within the limits, and how many values were beyond them.

        Clipping alone would add water or salt in every cycle. So those beyond a limit are set to it,
        and the others are drawn towards it by one factor, until the mean is what it was. A mean that
        is itself beyond the limit ends on it, with all members. A column that the analysis has not
        changed stays as it came.
        """
        lower, upper = self.range
        clipped, mean = np.clip(members, lower, upper), np.clip(weights @ members, lower, upper)
        shifted = weights @ clipped
        limit = np.where(shifted > mean, lower, upper)
        is_shifted = (shifted != mean) & np.isfinite(limit) & (shifted != limit)
        limit, mean, shifted = limit[is_shifted], mean[is_shifted], shifted[is_shifted]
        drawn = limit + (clipped[:, is_shifted] - limit) * ((mean - limit) / (shifted - limit))
        clipped[:, is_shifted] = np.clip(drawn, lower, upper)

        change = np.abs(members - background).max(axis=0)
        is_changed = change > _ROUNDING * np.abs(background).max(axis=0)
        count = np.count_nonzero(((members < lower) | (members > upper)) & is_changed)
        return np.where(is_changed, clipped, background), int(count)
