"""The columns of a block in which no member has a value. They are left out of its update."""

from dataclasses import dataclass, replace

import numpy as np

from dalib.analysis.blocks import Block
from dalib.analysis.problem import Ensemble
from dalib.analysis.system import System
from dalib.core.types import Array, Floats, Mask
from dalib.ensembles.prior import STANDARD_FILLS, is_fill

_AT_ONCE = 1 << 19  # values of each variable, on average. Few stay in the processor's cache.


def _bits(values: Array) -> Array:
    return values.view(f"u{values.itemsize}")


@dataclass(frozen=True)
class Sea:
    """The rest of such a block: the columns `is_kept`, as a block of their own with its members."""

    block: Block
    members: Array
    is_kept: Mask
    first: Array  # all of the first member's values. On land, the others have the very same.
    is_dry: bool  # all is land. One column is kept all the same, since no array may be empty.

    @classmethod
    def read(cls, system: System, ensemble: Ensemble, block: Block) -> "Sea | None":
        """Return None where there is no land, or where the method looks at a value's neighbours."""
        if not (ensemble.has_land and system.can_split) or system.needs.halo:
            return None
        (first,) = ensemble.read(block, slice(1))
        if not (is_land := ensemble.is_missing(first)).any():
            return None
        is_land[system.geometry.global_among(block.columns)] = False
        for _, spans in ensemble.tied(block):  # these are taken as whole places
            for span in spans.values():
                is_land[span] = False
        step = max(_AT_ONCE * len(ensemble.variables) // len(first), 1)
        while True:  # twice, if another member has values where the first has none
            is_kept, differs = ~is_land, np.zeros_like(is_land)
            is_kept[0] |= (is_dry := bool(is_land.all()))
            members = np.empty((ensemble.count, np.count_nonzero(is_kept)), first.dtype)
            for start in range(0, len(members), step):
                some = slice(start, start + step)
                for row, member in zip(members[some], ensemble.read(block, some), strict=True):
                    row[:] = member[is_kept]  # along one axis, NumPy copies whole runs
                    differs |= _bits(member) != _bits(first)
            if not (differs & is_land).any():
                kept = replace(block, columns=block.positions(system.size)[is_kept])
                return cls(kept, members, is_kept, first, is_dry)
            is_land &= ~differs

    def undeclared_fills(self, declared: float | None) -> int:
        """Count the columns of land that hold one, as `PriorEnsemble` does."""
        fills = self.first[~self.is_kept & ~np.isnan(self.first)]
        is_declared = is_fill(fills, () if declared is None else (declared,))
        return int(np.count_nonzero(is_fill(fills, STANDARD_FILLS) & ~is_declared))

    def with_land(self, member: Array) -> Array:
        """Return a member of the whole block, whose land is as it came."""
        whole = self.first.copy()
        whole[self.is_kept] = member
        return whole

    def widened(self, field: Floats) -> Floats:
        """Return a field of the whole block, with NaN on land."""
        whole = np.full(len(self.is_kept), np.nan)
        whole[self.is_kept] = field
        return whole
