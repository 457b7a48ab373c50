"""Members whose run has failed, as a sample of one variable shows them."""

import re
from dataclasses import dataclass

import numpy as np

from dalib.core.types import Floats, Mask
from dalib.ensembles.prior import is_fill, looks_like_fill
from dalib.formats.units import spelt
from dalib.grids.members import VariableMembers

_FEWEST = 8  # points, from which a share of them means something
_PART = 1 / 50  # of the points: more than a few stray ones
_FAR = 30  # times the size of the sound members, or their range over the whole field
_ABSURD, _ABSURD_RATIO = 1e5, 1e3  # the least size, and factor, where those are no guide
_FROM_ZERO, _ENOUGH = 6, 10  # standard deviations, if there are so many members; more with fewer
_NO_CHANCE = 4  # members, which are not all alike in size by chance
_TRANSIENT = re.compile(
    r"(\b|_)([a-z]?(ice|snow|rain|cloud)|sea-?ice|precip|graupel|hail|fog|flood|si(c|thick|vol))"
    r"|sno"
)


@dataclass(frozen=True)
class Nature:
    """What a variable's names and units say of how far sound members may differ."""

    may_vanish: bool  # one may have none of it anywhere
    may_scale: bool  # one may be many times another

    @classmethod
    def of(cls, name: str, standard_name: str, units: str) -> "Nature":
        may_vanish = bool(_TRANSIENT.search((standard_name or name).lower()))
        return cls(may_vanish, spelt(units) not in ("K", "Pa", "hPa"))


def _lacks_much(is_known: Mask) -> Mask:
    """Where most members have gaps of their own, as in a cloud's top, none stands out."""
    is_usual = is_known.mean(axis=0) >= 0.5
    lacking, points = (~is_known[:, is_usual]).sum(axis=1), is_usual.sum()
    is_rule = np.quantile((is_known != is_usual).sum(axis=1), 0.5, method="lower") > _PART * points
    return (lacking > points / 3) & (lacking >= _FEWEST) & ~is_rule


def _is_unwritten(sample: Floats) -> Mask:
    """A member may well be at rest. Zero must lie far from what all others hold."""
    sample = sample[:, np.isfinite(sample).all(axis=0) & sample.any(axis=0)]
    has_zeros = ~sample.all(axis=1)
    others = sample[~has_zeros]
    if min(others.shape) < 2:
        return np.zeros(len(sample), np.bool_)
    spread, zeros = others.std(axis=0, ddof=1), (sample == 0).sum(axis=1)
    is_far = np.abs(others.mean(axis=0)) > _FROM_ZERO * max(_ENOUGH / len(others), 1) * spread
    is_unwritten = zeros == sample.shape[1]
    # Zeros in a part are no edge of something if no value comes near them, as of a temperature in K.
    sizes = np.abs(sample[sample != 0])
    if sizes.min() > max(sizes.max() / 2, 1) and spread.any():
        is_unwritten |= zeros >= max(_FEWEST, _PART * sample.shape[1])
    return is_unwritten & (is_far.mean() > 0.5) & (is_unwritten == has_zeros).all()


def _is_beyond(sample: Floats, sound: Floats, may_be_multiple: bool) -> Mask:
    """Return the members that lie far beyond those of `sound`: mostly, or further still in a part."""
    sound = np.where(looks_like_fill(sound), np.nan, sound)
    lows, highs = np.fmin.reduce(sound, 1), np.fmax.reduce(sound, 1)
    least, most = np.fmin.reduce(lows), np.fmax.reduce(highs)
    size = max(abs(least), abs(most))
    # Of rain or a tracer, one member may have many times as much as all others.
    is_patchy = min(abs(least), abs(most)) <= size / 20
    is_skewed = least > 0 and most > 2 * np.fmin.reduce(highs)
    says_little = len(sound) < 2 or sound.shape[1] < _FEWEST or not (highs > lows).any()
    absurd = max(_ABSURD_RATIO * size, _ABSURD)
    if is_patchy or is_skewed or says_little:
        reach = absurd
    elif most - least < size / 20:  # as a temperature in K
        reach = max(_FAR * (most - least), size / 2)
    else:
        reach = _FAR * size
    reaches = np.full((len(sample), 1), reach)
    if may_be_multiple:  # a run that blows up does not keep the others' pattern of signs
        is_multiple = (sample * sound.mean(axis=0) < 0).mean(axis=1) < _PART
        reaches[is_multiple] = np.clip(10 * reach, _FAR * size, absurd)

    gaps, points = np.maximum(least - sample, sample - most), (~np.isnan(sample)).sum(axis=1)
    is_mostly = (gaps > reaches).sum(axis=1) > points / 2
    further = (gaps > np.maximum(reaches, max(_FAR * size, _ABSURD_RATIO))).sum(axis=1)
    return is_mostly | ((further > np.maximum(_PART * points, 2)) & (not is_patchy))


def _has_blown_up(sample: Floats, may_scale: bool) -> Mask:
    """The more typical half of the members names suspects, and all the others then judge them."""
    if min(sample.shape) < 2:
        return np.zeros(len(sample), np.bool_)
    sizes = np.nansum(np.abs(sample), axis=1) / np.maximum((~np.isnan(sample)).sum(axis=1), 1)
    by_likeness = np.argsort(np.abs(sizes - np.quantile(sizes, 0.5, method="lower")))
    is_suspect = _is_beyond(sample, sample[by_likeness[: (len(sample) + 1) // 2]], False)
    if is_suspect.all() or not is_suspect.any():
        return np.zeros(len(sample), np.bool_)
    others = sample[~is_suspect]
    return is_suspect & _is_beyond(sample, others, may_scale and len(others) < _NO_CHANCE)


def failures(
    variable: VariableMembers, sample: Floats, fills: tuple[float, ...], nature: Nature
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

    left = np.setdiff1d(np.flatnonzero(is_known.any(axis=1)), list(found))
    with np.errstate(over="ignore", invalid="ignore"):
        if not nature.may_vanish:
            is_unwritten = _is_unwritten(sample[left])
            found |= dict.fromkeys(left[is_unwritten].tolist(), "has zeros in place of")
            left = left[~is_unwritten]
        has_blown_up = _has_blown_up(sample[left], nature.may_scale)
        has_blown_up &= (np.abs(sample[left]) > 0).any(axis=1) | (not nature.may_vanish)
    return found | dict.fromkeys(left[has_blown_up].tolist(), "has blown up in")
