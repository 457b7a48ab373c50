"""Between the columns of the state and the lanes of their domains."""

from typing import Any, NamedTuple

import numpy as np

from dalib.core.types import Floats, Ints, Mask
from dalib.kernels import lanes
from dalib.kernels.compiler import helper, inner
from dalib.kernels.lanes import LANES, Lanes, load, splat, store
from dalib.kernels.neighbours import Neighbours


class Owned(NamedTuple):
    """Domain s owns columns[start[s] : start[s + 1]]. A kernel takes those that are `pending`."""

    columns: Ints
    start: Ints
    pending: Mask
    cursor: Ints  # (2, LANES): how far each lane has come in `columns`, and its end
    held: Ints  # (slots, LANES): the columns in the lanes now, or -1
    flags: Floats


# X (k, n); `columns`, `start` and `pending` as in Owned; and the fields of some domains' Neighbours.
# They are plain tuples, since numba takes far longer to call with a named one.
Batch = tuple[Floats, Ints, Ints, Mask, tuple[Any, ...]]


@helper
def new_owned(columns: Ints, start: Ints, pending: Mask, slots: int) -> Owned:
    cursor, held = np.zeros((2, LANES), np.int64), np.zeros((slots, LANES), np.int64)
    return Owned(columns, start, pending, cursor, held, lanes.zeros(1))


@helper
def unpack(batch: Batch, slots: int) -> tuple[Floats, Neighbours, Owned]:
    X, columns, start, pending, neighbours = batch
    return X, Neighbours(*neighbours), new_owned(columns, start, pending, slots)


@inner
def begin(owned: Owned, first: int, reached: Lanes) -> Lanes:
    """Turn to the domains from `first` on. Returns how many pending columns each has.

    Those of a domain that no observation reaches are done as they are.
    """
    store(owned.flags, 0, reached)
    for lane in range(LANES):
        domain, count = min(first + lane, len(owned.start) - 1), 0
        start, stop = owned.start[domain], owned.start[min(domain + 1, len(owned.start) - 1)]
        for at in range(start, stop):
            owned.pending[owned.columns[at]] &= owned.flags[0, lane] > 0
            count += owned.pending[owned.columns[at]]
        owned.cursor[0, lane], owned.cursor[1, lane], owned.flags[0, lane] = start, stop, count
    return load(owned.flags, 0)


@inner
def begin_group(owned: Owned, near: Neighbours, group: int) -> Lanes:
    """This is `begin` for a group of domains, of which those with any weight are reached."""
    total = splat(0.0)
    for row in range(near.start[group], near.start[group + 1]):
        total = total + load(near.weight, row)
    return begin(owned, near.first + group * LANES, total)


@inner
def _is_run(held: Ints, slot: int) -> bool:
    """Whether the lanes hold columns that lie side by side."""
    is_run = held[slot, 0] >= 0
    for lane in range(1, LANES):
        is_run &= held[slot, lane] == held[slot, 0] + lane
    return bool(is_run)


@inner
def take(owned: Owned, X: Floats, wanted: Lanes, V: Floats) -> int:
    """Copy the next columns of the wanted lanes into V, and zeros where there is none.

    Returns how many vectors that fills.
    """
    k, held, count = len(X), owned.held, 0
    store(owned.flags, 0, wanted)
    for lane in range(LANES):
        slot, at = 0, owned.cursor[0, lane]
        while slot < len(held) and at < owned.cursor[1, lane] and owned.flags[0, lane] > 0:
            held[slot, lane] = owned.columns[at]
            slot, at = slot + owned.pending[owned.columns[at]], at + 1
        owned.cursor[0, lane], count = at, max(count, slot)
        for empty in range(slot, len(held)):
            held[empty, lane] = -1
    for slot in range(count):
        # A domain's levels lie too far apart for the processor to foresee. Its neighbours' come next.
        for i in range(k):
            lanes.prefetch(X, i * X.shape[1] + held[slot, 0] + 2 * LANES)
        if _is_run(held, slot):
            for i in range(k):
                store(V, slot * k + i, lanes.load_run(X, i * X.shape[1] + held[slot, 0]))
            continue
        for i in range(k):
            row = np.uint64(slot * k + i)
            for lane in range(LANES):
                column = held[np.uint64(slot), lane]
                V[row, lane] = X[np.uint64(i), np.uint64(column)] if column >= 0 else 0.0
    return count


@inner
def put(owned: Owned, X: Floats, good: Lanes, V: Floats, count: int) -> None:
    """Copy the good lanes back to where they were taken from."""
    k, held = len(X), owned.held
    store(owned.flags, 0, good)
    for slot in range(count):
        for lane in range(LANES):
            if owned.flags[0, lane] > 0 and held[slot, lane] >= 0:
                owned.pending[held[slot, lane]] = False
            else:
                held[slot, lane] = -1
        if _is_run(held, slot):
            for i in range(k):
                lanes.store_run(X, i * X.shape[1] + held[slot, 0], load(V, slot * k + i))
            continue
        for i in range(k):
            row = np.uint64(slot * k + i)
            for lane in range(LANES):
                column = held[np.uint64(slot), lane]
                if column >= 0:
                    X[np.uint64(i), np.uint64(column)] = V[row, lane]
