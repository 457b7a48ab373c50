"""Blocks: the parts of a state that are read, updated and written together."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dalib.core.layout import positions_of
from dalib.core.types import ALL, Ints, Some


@dataclass(frozen=True)
class Block:
    """Some columns of the state."""

    columns: Some  # of the flattened state
    observed: Some  # the columns of obs_ensemble, if there is one, that are analysed with it
    index: int = 0  # among its `Blocks`

    @property
    def is_whole(self) -> bool:
        return self.columns is ALL

    def positions(self, size: int) -> Ints:
        return positions_of(self.columns, size)


WHOLE = Block(ALL, ALL)


def _columns_in(extents: Ints, span: slice, total: int) -> Ints:
    columns, first = [], 0
    for outer, places, inner in extents.tolist():
        start, stop = (end * places // total * inner for end in (span.start, span.stop))
        columns.append(first + np.arange(outer)[:, None] * places * inner + np.arange(start, stop))
        first += outer * places * inner
    return np.concatenate(columns, axis=None)


@dataclass(frozen=True)
class Blocks:
    """Block b has the columns order[starts[b] : starts[b + 1]]. With no `starts` there is one."""

    starts: Ints | None = None
    order: Ints | None = None  # None for the state's own
    owning_block: Ints | None = None  # (p,): the block of each column of obs_ensemble
    extents: Ints | None = None  # as `Points.extents`. Each block then has its share of all places.

    def __len__(self) -> int:
        return 1 if self.starts is None else len(self.starts) - 1

    def __getitem__(self, index: int) -> Block:
        if self.starts is None:
            return WHOLE
        span = slice(*self.starts[index : index + 2].tolist())
        owning = self.owning_block
        observed = slice(0, 0) if owning is None else np.flatnonzero(owning == index)
        if self.extents is not None:
            return Block(_columns_in(self.extents, span, int(self.starts[-1])), observed, index)
        return Block(span if self.order is None else np.array(self.order[span]), observed, index)

    def __iter__(self) -> Iterator[Block]:
        return (self[index] for index in range(len(self)))


ONE_BLOCK = Blocks()
