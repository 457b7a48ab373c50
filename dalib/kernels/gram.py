"""The observations of a group of LANES domains, which share the rows S and differ in their weights T.

A sum runs over the rows in order, so the other domains of a group do not change a domain's bytes.
"""

from typing import NamedTuple

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels import lanes
from dalib.kernels.compiler import helper, inner, kernel
from dalib.kernels.lanes import Lanes, dot, load, muladd, repeat, splat, store
from dalib.kernels.neighbours import Neighbours, most_rows

_TILE = 8  # observations in one pass: enough independent sums to fill the pipeline
FORM_UP_TO = 128  # members


class Gram(NamedTuple):
    S: Floats  # the group's rows of S, as (tile, member, observation in the tile)
    T: Floats  # their weights
    d: Floats  # their innovations
    C: Floats  # k rows of k, of which the lower triangle counts
    tiles: Ints  # how many there are


@kernel
def scaled_rows(Y: Floats, scale: Floats) -> Floats:
    """S (p, k) from Y (k, p), a few columns at a time so that both stay in the cache."""
    k, p = Y.shape
    S = np.empty((p, k))
    for first in range(0, p, 32):
        for i in range(k):
            for o in range(np.uint64(first), np.uint64(min(first + 32, p))):
                S[o, np.uint64(i)] = Y[np.uint64(i), o] * scale[o]
    return S


@helper
def new_gram(near: Neighbours, k: int) -> Gram:
    tiles = (most_rows(near) + _TILE - 1) // _TILE
    C = lanes.zeros(k * k if k <= FORM_UP_TO else 0)
    S, T, d = lanes.zeros(tiles * k), lanes.zeros(tiles * _TILE), lanes.zeros(tiles * _TILE)
    return Gram(S, T, d, C, np.zeros(1, np.int64))


@inner
def row_count(gram: Gram) -> int:
    """The number of rows, with those that fill the last tile and have no weight."""
    return int(gram.tiles[0]) * _TILE


@inner
def take_up(gram: Gram, S: Floats, d: Floats, near: Neighbours, group: int) -> None:
    k, first, rows = S.shape[1], near.start[group], near.start[group + 1] - near.start[group]
    gram.tiles[0] = (rows + _TILE - 1) // _TILE
    for row in range(row_count(gram)):
        o = np.uint64(near.obs[first + min(row, rows - 1)])
        store(gram.T, row, load(near.weight, first + row) if row < rows else splat(0.0))
        store(gram.d, row, splat(d[o]))
        at, place = np.uint64(row // _TILE * k), np.uint64(row % _TILE)
        for i in range(np.uint64(k)):
            gram.S[at + i, place] = S[o, i]


@inner
def _tile_of(table: Floats, o: int) -> tuple[Lanes, ...]:
    low = load(table, o), load(table, o + 1), load(table, o + 2), load(table, o + 3)
    return (*low, load(table, o + 4), load(table, o + 5), load(table, o + 6), load(table, o + 7))


@inner
def _add_tile(z: Lanes, S: Floats, at: int, t: tuple[Lanes, ...]) -> Lanes:
    z = muladd(repeat(S, at + 1), t[1], muladd(repeat(S, at), t[0], z))
    z = muladd(repeat(S, at + 3), t[3], muladd(repeat(S, at + 2), t[2], z))
    z = muladd(repeat(S, at + 5), t[5], muladd(repeat(S, at + 4), t[4], z))
    return muladd(repeat(S, at + 7), t[7], muladd(repeat(S, at + 6), t[6], z))


@inner
def _tile_times(S: Floats, first: int, k: int, V: Floats, v: int) -> tuple[Lanes, ...]:
    t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = splat(0.0)
    for i in range(k):
        x, at = load(V, v + i), first + i * _TILE
        t0, t1 = muladd(repeat(S, at), x, t0), muladd(repeat(S, at + 1), x, t1)
        t2, t3 = muladd(repeat(S, at + 2), x, t2), muladd(repeat(S, at + 3), x, t3)
        t4, t5 = muladd(repeat(S, at + 4), x, t4), muladd(repeat(S, at + 5), x, t5)
        t6, t7 = muladd(repeat(S, at + 6), x, t6), muladd(repeat(S, at + 7), x, t7)
    return t0, t1, t2, t3, t4, t5, t6, t7


@inner
def _weighted(t: tuple[Lanes, ...], T: Floats, o: int) -> tuple[Lanes, ...]:
    w = _tile_of(T, o)
    low = t[0] * w[0], t[1] * w[1], t[2] * w[2], t[3] * w[3]
    return (*low, t[4] * w[4], t[5] * w[5], t[6] * w[6], t[7] * w[7])


@inner
def row_squares(gram: Gram, k: int, out: Floats) -> Lanes:
    """out gets the squared length of each row of S. Returns the trace of C."""
    for o in range(0, row_count(gram), _TILE):
        store(out, o, dot(gram.S, o // _TILE * k, gram.S, o // _TILE * k, k))
        for place in range(_TILE - 1, -1, -1):
            store(out, o + place, repeat(out, o * _TILE + place))
    return dot(out, 0, gram.T, 0, row_count(gram))


@inner
def rows_times(gram: Gram, k: int, V: Floats, v: int, out: Floats) -> None:
    """out = S V[v:v+k]."""
    for o in range(0, row_count(gram), _TILE):
        for place, product in enumerate(_tile_times(gram.S, o * k, k, V, v)):
            store(out, o + place, product)


@inner
def rows_combined(gram: Gram, k: int, factors: Floats, out: Floats) -> None:
    """out = S' factors."""
    for i in range(k):
        store(out, i, splat(0.0))
    for o in range(0, row_count(gram), _TILE):
        t = _tile_of(factors, o)
        for i in range(k):
            store(out, i, _add_tile(load(out, i), gram.S, o * k + i * _TILE, t))


@inner
def project(gram: Gram, k: int, spare: Floats, b: Floats) -> Lanes:
    """b = S'Td. Returns d'Td."""
    misfit = splat(0.0)
    for row in range(row_count(gram)):
        store(spare, row, load(gram.T, row) * load(gram.d, row))
        misfit = muladd(load(spare, row), load(gram.d, row), misfit)
    rows_combined(gram, k, spare, b)
    return misfit


@inner
def add_product(gram: Gram, k: int, V: Floats, v: int, out: int) -> None:
    """Add C V[v:v+k] to V[out:out+k], through the rows and with no C."""
    for o in range(0, row_count(gram), _TILE):
        t = _weighted(_tile_times(gram.S, o * k, k, V, v), gram.T, o)
        for i in range(k):
            store(V, out + i, _add_tile(load(V, out + i), gram.S, o * k + i * _TILE, t))


@inner
def _repeated(S: Floats, at: int) -> tuple[Lanes, ...]:
    low = repeat(S, at), repeat(S, at + 1), repeat(S, at + 2), repeat(S, at + 3)
    return (*low, repeat(S, at + 4), repeat(S, at + 5), repeat(S, at + 6), repeat(S, at + 7))


@inner
def form(gram: Gram, k: int) -> Lanes:
    """C = S'TS, two of whose rows share each load of S. Returns its trace."""
    S, C = gram.S, gram.C
    for i in range(k - 1, -1, -2):
        above = max(i - 1, 0)
        one, two = above * k, i * k
        for j in range(i + 1):
            store(C, one + j, splat(0.0))
            store(C, two + j, splat(0.0))
        for o in range(0, row_count(gram), _TILE):
            s = _weighted(_repeated(S, o * k + above * _TILE), gram.T, o)
            t = _weighted(_repeated(S, o * k + i * _TILE), gram.T, o)
            for j in range(i + 1):
                at = o * k + j * _TILE
                y, z = _add_tile(load(C, one + j), S, at, s), _add_tile(load(C, two + j), S, at, t)
                store(C, one + j, y)
                store(C, two + j, z)
    trace = splat(0.0)
    for i in range(k):
        trace = trace + load(C, i * k + i)
    return trace
