"""The columns of a block in which no member has a value. They are left out of its update."""

from dataclasses import dataclass, replace

import numpy as np

from dalib.analysis.blocks import Block
from dalib.analysis.problem import Ensemble
from dalib.analysis.system import System
from dalib.core.types import Array, Floats, Mask
from dalib.ensembles.prior import STANDARD_FILLS, is_fill


@dataclass(frozen=True)
class Land:
    """`members` (k, m) are the whole block's, and `sea` is the block of the columns `is_kept`."""

    members: Array
    is_kept: Mask
    sea: Block
    undeclared_fills: int  # as in `PriorEnsemble`
    is_all: bool  # one column is then kept all the same, since no array may be empty

    @classmethod
    def of(cls, system: System, ensemble: Ensemble, block: Block, members: Array) -> "Land | None":
        """Return None where there is none, or where the method looks at a value's neighbours."""
        if not (ensemble.is_in_files and system.can_split) or system.needs.halo:
            return None
        if not (is_land := ensemble.is_missing(members[0])).any():
            return None
        bits = members.view(f"u{members.itemsize}")
        for member in bits[1:]:
            is_land &= member == bits[0]
        is_land[system.geometry.global_among(block.columns)] = False
        for _, spans in ensemble.tied(block):  # these are taken as whole places
            for span in spans.values():
                is_land[span] = False
        is_all = bool(is_land.all())
        is_land[0] &= not is_all
        fills = members[0, is_land]
        fills = fills[~np.isnan(fills)]
        is_declared = is_fill(fills, () if ensemble.fill_value is None else (ensemble.fill_value,))
        undeclared = int(np.count_nonzero(is_fill(fills, STANDARD_FILLS) & ~is_declared))
        sea = replace(block, columns=block.positions(system.size)[~is_land])
        return cls(members, ~is_land, sea, undeclared, is_all)

    def left_out(self) -> Array:
        """Return the members of the sea."""
        kept = np.empty((len(self.members), np.count_nonzero(self.is_kept)), self.members.dtype)
        for row, member in zip(kept, self.members, strict=True):
            row[:] = member[self.is_kept]  # along one axis, NumPy copies whole runs
        return kept

    def put_back(self, analysis: Array) -> Array:
        """Return `members`, overwritten with the analysis of the sea."""
        for member, row in zip(self.members, analysis, strict=True):
            member[self.is_kept] = row
        return self.members

    def widened(self, field: Floats) -> Floats:
        """Return a field of the sea with NaN on land."""
        whole = np.full(len(self.is_kept), np.nan)
        whole[self.is_kept] = field
        return whole
