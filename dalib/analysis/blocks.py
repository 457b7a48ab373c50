"""Blocks: the parts of a state that are read, updated and written together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.core.layout import positions_of
from dalib.core.types import ALL, Array, Ints, Some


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

    def _runs(self) -> Ints:
        """(variables, blocks): the columns that each block has for each outer index."""
        assert self.starts is not None and self.extents is not None
        _, places, inner = self.extents.T[:, :, None]
        return np.diff(self.starts * places // self.starts[-1]) * inner

    def widths(self) -> Ints:
        assert self.starts is not None
        return np.diff(self.starts) if self.extents is None else self.extents[:, 0] @ self._runs()

    def joined(
        self, fill: Callable[[int, int, Array], None], dtype: Any, at_once: int
    ) -> Iterator[Array]:
        """A flat state, a span at a time. `fill` puts a block's values, from a start on, into rows."""
        if self.extents is None:
            state = np.empty(0 if self.order is None else len(self.order), dtype)
            for block, width in zip(self, self.widths().tolist(), strict=True):
                fill(block.index, 0, values := np.empty((1, width), dtype))
                if self.order is None:
                    yield values[0]
                else:
                    state[block.columns] = values[0]
            if self.order is not None:
                yield state
            return
        done = np.zeros(len(self), np.int64)
        for outer, runs in zip(self.extents[:, 0].tolist(), self._runs(), strict=True):
            edges = [0, *np.cumsum(runs).tolist()]
            step = max(at_once // edges[-1], 1)
            for first in range(0, outer, step):
                values = np.empty((min(step, outer - first), edges[-1]), dtype)
                for index, start in enumerate(done.tolist()):
                    fill(index, start, values[:, edges[index] : edges[index + 1]])
                yield values.reshape(-1)
                done += len(values) * runs


ONE_BLOCK = Blocks()
