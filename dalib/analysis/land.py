"""The columns of a block in which no member has a value. They are left out of its update."""

from dataclasses import dataclass, replace

import numpy as np

from dalib.analysis.blocks import Block
from dalib.analysis.problem import Ensemble
from dalib.analysis.system import System
from dalib.core.layout import Coast, Members
from dalib.core.types import Array, Mask
from dalib.ensembles.prior import absent_in


@dataclass(frozen=True)
class Sea:
    """The rest of such a block, as a block of its own with the members that are analysed."""

    block: Block
    members: Array
    coast: Coast
    is_dry: bool  # all is land. One column is kept all the same, since no array may be empty.

    @classmethod
    def read(cls, system: System, ensemble: Ensemble, block: Block) -> "Sea | None":
        """Return None where the files have no land, or the method looks at a value's neighbours."""
        if not (ensemble.has_land and system.can_split) or system.needs.halo:
            return None
        columns, files = block.positions(system.size), ensemble.members
        assert isinstance(files, Members)
        may_leave = np.ones(len(columns), np.bool_)
        may_leave[system.geometry.global_among(block.columns)] = False
        for _, spans in ensemble.tied(block):  # these are taken as whole places
            for span in spans.values():
                may_leave[span] = False

        def find_land(first: Array, span: slice) -> Mask:
            return ensemble.is_missing(first) & may_leave[span]

        members, coast = files.take_sea(columns, find_land)
        if is_dry := not members.size:
            coast.is_kept[0], members = True, files.take(columns[:1])
        members = np.delete(members, ensemble.dropped, axis=0) if ensemble.dropped else members
        return cls(replace(block, columns=columns[coast.is_kept]), members, coast, is_dry)

    def undeclared_fills(self, declared: float | None) -> int:
        """Count the columns of land that hold one, as `PriorEnsemble` does."""
        _, undeclared = absent_in(self.coast.values[~self.coast.is_kept], declared)
        return int(np.count_nonzero(undeclared))
