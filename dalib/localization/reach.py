"""What reaches the state, or a part of it, known before a member is updated."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dalib.core.types import Ints, Mask, Some
from dalib.localization.geometry import Geometry
from dalib.localization.index import Neighbourhoods

_AT_ONCE = 1 << 18  # values of the state
_SAMPLED = (1021, 61)  # one value in so many settles it for most observations


def out_of_reach(
    geometry_of: Callable[[Some], Geometry], n: int, doubtful: Mask, threads: int
) -> Mask:
    """Those among the doubtful observations that have no weight anywhere."""
    unheard = doubtful.copy()
    for stride in (*(step for step in _SAMPLED if n > 64 * step), 1):
        for start in range(0, n, stride * _AT_ONCE):
            if not unheard.any():
                return unheard
            some = geometry_of(slice(start, start + stride * _AT_ONCE, stride))
            asked = unheard & some.may_reach()
            if asked.any():
                found = Neighbourhoods(some.of_observations(asked))
                found.visit(lambda _: None, threads)
                unheard[np.flatnonzero(asked)[found.heard]] = False
    return unheard


def within_reach(geometry: Geometry, geometry_of: Callable[[Some], Geometry], n: int) -> Ints:
    """The columns of the whole state that may lie within the largest radius of a geometry's own."""
    corners = np.stack([geometry.state.min(axis=0), geometry.state.max(axis=0)])
    box, found = replace(geometry, state=corners, stretch=geometry.stretch[:0]), []
    for start in range(0, n, _AT_ONCE):
        points = geometry_of(slice(start, start + _AT_ONCE)).state
        found.append(start + np.flatnonzero(replace(box, obs=points).may_reach()))
    return np.concatenate(found)
