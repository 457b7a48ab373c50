"""Which observations reach any value of the state, known before a member is updated."""

from collections.abc import Callable

import numpy as np

from dalib.core.types import Mask, Some
from dalib.localization.geometry import Geometry
from dalib.localization.index import Neighbourhoods

_AT_ONCE = 1 << 18  # values of the state
_SAMPLED = 61  # one value in so many settles it for most observations


def out_of_reach(
    geometry_of: Callable[[Some], Geometry], n: int, doubtful: Mask, threads: int
) -> Mask:
    """Those among the doubtful observations that have no weight anywhere."""
    unheard = doubtful.copy()
    for stride in (_SAMPLED, 1):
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
