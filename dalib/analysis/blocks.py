"""Blocks: the parts of a state that are read, updated and written together."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dalib.core.types import ALL, Floats, Ints, Some
from dalib.kernels.tree import label_equal_rows
from dalib.localization.geometry import Geometry


@dataclass(frozen=True)
class Block:
    columns: Some  # of the flattened state
    observed: Some  # the columns of obs_ensemble, if there is one, that are analysed with it

    @property
    def is_whole(self) -> bool:
        return self.columns is ALL

    def positions(self, size: int) -> Ints:
        columns = self.columns
        return np.arange(*columns.indices(size)) if isinstance(columns, slice) else columns


WHOLE = Block(ALL, ALL)


@dataclass(frozen=True)
class Blocks:
    """Block b has the columns order[starts[b] : starts[b + 1]]. With no `starts` there is one."""

    starts: Ints | None = None
    order: Ints | None = None  # None for the state's own
    homes: Ints | None = None  # (p,): the block of each column of obs_ensemble

    def __len__(self) -> int:
        return 1 if self.starts is None else len(self.starts) - 1

    def __getitem__(self, index: int) -> Block:
        if self.starts is None:
            return WHOLE
        span = slice(*self.starts[index : index + 2].tolist())
        observed = slice(0, 0) if self.homes is None else np.flatnonzero(self.homes == index)
        return Block(span if self.order is None else np.array(self.order[span]), observed)

    def __iter__(self) -> Iterator[Block]:
        return (self[index] for index in range(len(self)))


ONE_BLOCK = Blocks()


def _by_place(horizontal: Floats, count: int) -> tuple[Ints, Ints | None]:
    """All levels and variables of a place share a block. Places keep their order."""
    places, _ = label_equal_rows(np.array(horizontal.view(np.int64), order="C"))
    sizes = np.bincount(places)
    block = ((np.cumsum(sizes) - sizes) * count // len(places))[places]
    starts = np.unique(np.cumsum([0, *np.bincount(block)]))
    in_order = (block[1:] >= block[:-1]).all()
    return starts, None if in_order else np.argsort(block, kind="stable")


def _nearest_blocks(geometry: Geometry, blocks: Blocks) -> Ints:
    least, homes = np.full(len(geometry.obs), np.inf), np.zeros(len(geometry.obs), np.int64)
    for index, block in enumerate(blocks):
        gaps = geometry.of_state(block.columns).gaps()
        homes[gaps < least], least = index, np.minimum(gaps, least)
    return homes


def split_state(geometry: Geometry, count: int, has_coords: bool, has_obs_ensemble: bool) -> Blocks:
    """About `count` blocks of equal size."""
    size = len(geometry.state)
    starts, order = np.arange(count + 1) * size // count, None
    if has_coords:
        starts, order = _by_place(geometry.state[:, : geometry.metric.flat], count)
    if len(starts) == 2:
        return ONE_BLOCK
    homes = _nearest_blocks(geometry, Blocks(starts, order)) if has_obs_ensemble else None
    return Blocks(starts, order, homes)
