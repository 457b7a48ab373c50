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


@dataclass(frozen=True)
class UndeclaredFills:
    """The usual fill values, as one variable's own values judge them."""

    certain: tuple[float, ...]  # far from all its values
    possible: tuple[float, ...]  # among its values, so that the other members must tell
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
        margin = np.clip(most - least, size / 10, size / 2)
        is_far = (least - margin > _USUAL) | (most + margin < _USUAL)
        with np.errstate(over="ignore"):
            single = sample.astype(np.float32)
        possible = [f for f in _USUAL[~is_far].tolist() if np.count_nonzero(single == f) <= _RARE]
        huge = max(-least, most) < HUGE / 1e4 and not _has_huge_data(sample)
        met = sample[np.isin(single, _USUAL[is_far]) | (huge & (np.abs(sample) >= HUGE))]
        first = float(met[0]) if met.size else None
        return cls(tuple(_USUAL[is_far].tolist()), tuple(possible), bool(huge), known, first)

    def among(self, values: Array, positions: Ints, read: Callable[[Ints], Array]) -> Mask:
        """Return where values are fills. `read` gives all members at some of their `positions`."""
        found = np.zeros(values.shape, np.bool_)
        if not values.size:
            return found
        # Most values are cleared by their range alone.
        with np.errstate(over="ignore"):
            least, most = (np.float32(end.reduce(values, None)) for end in (np.fmin, np.fmax))
            certain = [fill for fill in self.certain if least <= fill <= most]
            possible = [fill for fill in self.possible if least <= fill <= most]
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
                found[is_suspect] = _is_alone(read(columns))[which]
        found[found] = ~is_fill(values[found], self.known)
        return found
