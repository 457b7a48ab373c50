"""Members whose run has failed, as a sample of one variable shows them."""

import numpy as np

from dalib.core.types import Floats, Mask
from dalib.ensembles.prior import is_fill, looks_like_fill
from dalib.grids.members import VariableMembers

_FEWEST = 8  # points, from which a share of them means something
_FAR = 30  # times the size of the sound members, or their range over the whole field
_ABSURD, _ABSURD_RATIO = 1e5, 1e3  # the least size, and factor, where those are no guide
_FROM_ZERO, _ENOUGH = 6, 10  # standard deviations, if there are so many members; more with fewer


def _lacks_much(is_known: Mask) -> Mask:
    """Where members lack values as a rule, as of a cloud's top, none stands out."""
    is_usual = is_known.mean(axis=0) >= 0.5
    lacking, points = (~is_known[:, is_usual]).sum(axis=1), is_usual.sum()
    is_rule = np.quantile(lacking, 0.5, method="lower") > points / 20
    return (lacking > points / 3) & (lacking >= _FEWEST) & ~is_rule


def _is_unwritten(sample: Floats) -> Mask:
    """A member may well be at rest. Zero must lie far from what all others hold."""
    is_zero = ~(np.abs(sample) > 0).any(axis=1)
    others = sample[~is_zero]
    others = others[:, np.isfinite(others).all(axis=0) & others.any(axis=0)]
    if not is_zero.any() or len(others) < 2 or others.shape[1] < 2 or not others.all():
        return np.zeros(len(sample), np.bool_)
    least_gap = _FROM_ZERO * max(_ENOUGH / len(others), 1) * others.std(axis=0, ddof=1)
    is_far = np.abs(others.mean(axis=0)) > least_gap
    return is_zero & (is_far.mean() > 0.5)


def _reach(sound: Floats) -> float:
    """Return how far beyond the values of these members another's may lie."""
    lows, highs = np.fmin.reduce(sound, 1), np.fmax.reduce(sound, 1)
    least, most = np.fmin.reduce(lows), np.fmax.reduce(highs)
    size = max(abs(least), abs(most))
    # Of rain or a tracer, one member may have many times as much as all others.
    is_patchy = abs(least) <= most / 20
    is_skewed = least > 0 and most > 2 * np.fmin.reduce(highs)
    says_little = len(sound) < 2 or sound.shape[1] < _FEWEST or not (highs > lows).any()
    if is_patchy or is_skewed or says_little:
        return max(_ABSURD_RATIO * size, _ABSURD)
    is_narrow = most - least < size / 20  # as a temperature in K
    return max(_FAR * (most - least), size / 2) if is_narrow else _FAR * size


def _mostly_beyond(sample: Floats, sound: Floats) -> Mask:
    """Return the members that have most of their values far beyond all those of `sound`."""
    sound = np.where(looks_like_fill(sound), np.nan, sound)
    least, most, reach = np.fmin.reduce(sound, None), np.fmax.reduce(sound, None), _reach(sound)
    is_beyond = (sample < least - reach) | (sample > most + reach)
    return is_beyond.sum(axis=1) > (~np.isnan(sample)).sum(axis=1) / 2


def _has_blown_up(sample: Floats) -> Mask:
    """The more typical half of the members names suspects, and all the others then judge them."""
    is_suspect = np.zeros(len(sample), np.bool_)
    if min(sample.shape) < 2:
        return is_suspect
    sizes = np.nansum(np.abs(sample), axis=1) / np.maximum((~np.isnan(sample)).sum(axis=1), 1)
    by_likeness = np.argsort(np.abs(sizes - np.quantile(sizes, 0.5, method="lower")))
    is_suspect = _mostly_beyond(sample, sample[by_likeness[: (len(sample) + 1) // 2]])
    if is_suspect.all() or not is_suspect.any():
        return np.zeros(len(sample), np.bool_)
    return is_suspect & _mostly_beyond(sample, sample[~is_suspect])


def failures(
    variable: VariableMembers, sample: Floats, fills: tuple[float, ...], may_vanish: bool
) -> dict[int, str]:
    """Return what is wrong with each member that has failed. `sample` is finite or NaN."""
    is_known = ~np.isnan(sample)
    if not is_known.any():
        return {}
    found = {}
    for member in np.flatnonzero(~is_known.any(axis=1)).tolist():
        spans = variable.of_member(member)
        if not any((np.isfinite(span) & ~is_fill(span, fills)).any() for span in spans):
            found[member] = "has no values of"
    for member in np.flatnonzero(_lacks_much(is_known)).tolist():
        found.setdefault(member, "lacks over a third of")
    tests = [] if may_vanish else [(_is_unwritten, "has only zeros in")]
    for test, fault in (*tests, (_has_blown_up, "has blown up in")):
        left = np.setdiff1d(np.flatnonzero(is_known.any(axis=1)), list(found))
        with np.errstate(over="ignore", invalid="ignore"):
            found |= dict.fromkeys(left[test(sample[left])].tolist(), fault)
    return found
