"""Fill values that a file does not declare, told from real values that happen to equal one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dalib.core.types import Array, Floats, Ints, Mask
from dalib.ensembles.prior import HUGE, USUAL_FILLS, is_fill, looks_like_fill

_USUAL = np.array(USUAL_FILLS, np.float32)
_RARE = 3  # times that a number may be in a sample, and be a slip and no value that the model likes
_APART = 10  # times the range of the other members


def _has_huge_data(sample: Floats) -> bool:
    """A fill is one number, whereas a count of molecules is many in most members."""
    is_huge = np.abs(sample) >= HUGE
    least = sample.min(axis=1, where=is_huge, initial=np.inf)
    most = sample.max(axis=1, where=is_huge, initial=-np.inf)
    return bool(np.mean(most > least) > 0.5)


def _is_alone(columns: Array) -> Mask:
    """Return the columns in which one member looks like a fill, and lies far from all others."""
    is_suspect = looks_like_fill(columns)
    is_other = ~is_suspect & ~np.isnan(columns)
    least = columns.min(axis=0, where=is_other, initial=np.inf)
    most = columns.max(axis=0, where=is_other, initial=-np.inf)
    suspect = columns[is_suspect.argmax(axis=0), np.arange(columns.shape[1])]
    gap = np.maximum(least - suspect, suspect - most)
    is_far = gap > np.maximum(_APART * (most - least), np.abs(suspect) / 10)
    return is_far & (is_suspect.sum(axis=0) == 1) & (is_other.sum(axis=0) > 1)


def _is_shared(columns: Array) -> Mask:
    """Return the columns in which all members that have a value hold the very same."""
    return np.fmin.reduce(columns, axis=0) == np.fmax.reduce(columns, axis=0)


@dataclass(frozen=True)
class UndeclaredFills:
    """The usual fill values, as one variable's own values judge them."""

    certain: tuple[float, ...]  # far from all its values
    if_alone: tuple[float, ...]  # among its values, but a slip where the other members are far off
    if_shared: tuple[float, ...]  # apart from its values, and land where all members hold it
    huge: bool  # whether any number beyond HUGE is one
    known: tuple[float, ...]  # those that the analysis itself takes as missing
    met: float | None  # one that the sample had

    @classmethod
    def of(cls, sample: Floats, known: tuple[float, ...]) -> "UndeclaredFills | None":
        """`sample` is (members, points). None if it has no other values to judge by."""
        sample = np.where(is_fill(sample, known) | np.isinf(sample), np.nan, sample)
        others = sample[~looks_like_fill(sample) & ~np.isnan(sample)]
        if not others.size:
            return None
        least, most, size = others.min(), others.max(), np.abs(_USUAL)
        # 99999 Pa is a pressure even in a narrow ensemble, and -999 m no thickness in a wide one.
        gap = np.maximum(least - _USUAL, _USUAL - most)
        is_far = gap > np.clip(most - least, size / 10, size / 2)
        with np.errstate(over="ignore"):
            single = sample.astype(np.float32)
        # A cap, such as a visibility of 9999 m, is often reached by some members and not by others.
        unshared = single[:, ~_is_shared(single)]
        is_rare = ~is_far & [np.count_nonzero(unshared == fill) <= _RARE for fill in _USUAL]
        is_apart = is_rare & (gap > size / 10) & (unshared.size > 0)
        huge = max(-least, most) < HUGE / 1e4 and not _has_huge_data(sample)
        is_land = np.isin(single, _USUAL[is_apart]) & _is_shared(single)
        met = sample[np.isin(single, _USUAL[is_far]) | is_land | (huge & (np.abs(sample) >= HUGE))]
        certain, alone, shared = (tuple(_USUAL[of].tolist()) for of in (is_far, is_rare, is_apart))
        return cls(certain, alone, shared, bool(huge), known, float(met[0]) if met.size else None)

    def among(self, values: Array, positions: Ints, read: Callable[[Ints], Array]) -> Mask:
        """Return where values are fills. `read` gives all members at some of their `positions`."""
        found = np.zeros(values.shape, np.bool_)
        if not values.size:
            return found
        # Most values are cleared by their range alone.
        with np.errstate(over="ignore"):
            least, most = (np.float32(end.reduce(values, None)) for end in (np.fmin, np.fmax))
            certain = [fill for fill in self.certain if least <= fill <= most]
            possible = [fill for fill in self.if_alone if least <= fill <= most]
            has_huge = self.huge and max(-least, most) >= HUGE
            if not (certain or possible or has_huge):
                return found
            single = values.astype(np.float32, copy=False)
        for fill in certain:
            found |= single == fill
        if has_huge:
            found |= (np.abs(single) >= HUGE) & np.isfinite(values)
        for fill in possible:
            if (is_suspect := single == fill).any():
                at = np.broadcast_to(positions, values.shape)[is_suspect]
                columns, which = np.unique(at, return_inverse=True)
                held = read(columns)
                is_land = _is_shared(held) & (fill in self.if_shared)
                found[is_suspect] = (is_land | _is_alone(held))[which]
        found[found] = ~is_fill(values[found], self.known)
        return found
