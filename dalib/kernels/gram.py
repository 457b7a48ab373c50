"""Products with C = S'TS for a group of LANES sites, which share the rows S and differ in T.

A product through the rows costs 2 p k. Forming C costs p k^2 / 2, and each product then k^2. Either
way a sum runs over the rows in order, so the other sites of a group do not change a site's bytes.
"""

from typing import NamedTuple

import numpy as np

from dalib.core.types import Floats, Ints
from dalib.kernels.compiler import helper, inner, kernel
from dalib.kernels.lanes import Lanes, lane_table, load, muladd, repeat, splat, store
from dalib.kernels.neighbours import Neighbours

_TILE = 8  # observations in one pass: enough independent sums to fill the pipeline
_FORM_PER_RUN, _FORM_UP_TO = 32, 128  # members for which C pays for each Lanczos run, and at most
_TILES, _FORMED = range(2)


class Gram(NamedTuple):
    S: Floats  # the group's rows of S, as (tile, member, observation in the tile)
    T: Floats  # their weights
    C: Floats  # k columns, each padded to a multiple of 4
    scratch: Floats  # a row for each observation of a tile
    state: Ints  # at _TILES and _FORMED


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


@inner
def _padded(k: int) -> int:
    return (k + 3) // 4 * 4


@helper
def new_gram(most_rows: int, k: int) -> Gram:
    tiles = (most_rows + _TILE - 1) // _TILE
    C = lane_table(k * _padded(k) if k <= _FORM_UP_TO else 0)
    S, T = lane_table(tiles * k), lane_table(tiles * _TILE)
    return Gram(S, T, C, lane_table(_TILE), np.zeros(2, np.int64))


@inner
def _tile_of(table: Floats) -> tuple[Lanes, ...]:
    low = load(table, 0), load(table, 1), load(table, 2), load(table, 3)
    return (*low, load(table, 4), load(table, 5), load(table, 6), load(table, 7))


@inner
def gather(gram: Gram, b: Floats, S: Floats, d: Floats, near: Neighbours, group: int) -> Lanes:
    """Take up one group's rows and weights, and put S'Td in b. Returns the trace of C."""
    k, first, rows = S.shape[1], near.start[group], near.start[group + 1] - near.start[group]
    tiles, trace = (rows + _TILE - 1) // _TILE, splat(0.0)
    packed, T, scratch, obs, weights = gram.S, gram.T, gram.scratch, near.obs, near.weight
    gram.state[_TILES], gram.state[_FORMED] = tiles, False
    for i in range(k):
        store(b, i, splat(0.0))
    for tile in range(tiles):
        for place in range(_TILE):
            row = tile * _TILE + place
            o = np.uint64(obs[first + min(row, rows - 1)])
            store(T, row, load(weights, first + row) if row < rows else splat(0.0))
            store(scratch, place, load(T, row) * d[o])
            for i in range(k):
                packed[np.uint64(tile * k + i), np.uint64(place)] = S[o, np.uint64(i)]
        pulls, squares = _tile_of(scratch), splat(0.0)
        for i in range(k):
            store(b, i, _add_tile(load(b, i), packed, (tile * k + i) * _TILE, pulls))
            squares = muladd(load(packed, tile * k + i), load(packed, tile * k + i), squares)
        store(scratch, 0, squares)
        for place in range(_TILE):
            trace = muladd(load(T, tile * _TILE + place), repeat(scratch, place), trace)
    return trace


@inner
def total_weight(gram: Gram) -> Lanes:
    total = splat(0.0)
    for row in range(gram.state[_TILES] * _TILE):
        total = total + load(gram.T, row)
    return total


@inner
def prepare_for(gram: Gram, k: int, runs: int) -> None:
    """Form C if that pays over so many Lanczos runs."""
    S, T, C, tiles, width = gram.S, gram.T, gram.C, gram.state[_TILES], _padded(k)
    if k > _FORM_PER_RUN and (k > min(_FORM_PER_RUN * runs, _FORM_UP_TO) or tiles * _TILE < k):
        return
    gram.state[_FORMED] = True
    for i in range(k):
        for j in range(i + 1):
            store(C, i * width + j, splat(0.0))
        for tile in range(tiles):
            o, at = tile * _TILE, (tile * k + i) * _TILE
            t0, t1 = load(T, o) * repeat(S, at), load(T, o + 1) * repeat(S, at + 1)
            t2, t3 = load(T, o + 2) * repeat(S, at + 2), load(T, o + 3) * repeat(S, at + 3)
            t4, t5 = load(T, o + 4) * repeat(S, at + 4), load(T, o + 5) * repeat(S, at + 5)
            t6, t7 = load(T, o + 6) * repeat(S, at + 6), load(T, o + 7) * repeat(S, at + 7)
            for j in range(i + 1):
                z, at = load(C, i * width + j), (tile * k + j) * _TILE
                store(C, i * width + j, _add_tile(z, S, at, (t0, t1, t2, t3, t4, t5, t6, t7)))
        for j in range(i):
            store(C, j * width + i, load(C, i * width + j))


@inner
def _add_tile(z: Lanes, S: Floats, at: int, t: tuple[Lanes, ...]) -> Lanes:
    z = muladd(repeat(S, at + 1), t[1], muladd(repeat(S, at), t[0], z))
    z = muladd(repeat(S, at + 3), t[3], muladd(repeat(S, at + 2), t[2], z))
    z = muladd(repeat(S, at + 5), t[5], muladd(repeat(S, at + 4), t[4], z))
    return muladd(repeat(S, at + 7), t[7], muladd(repeat(S, at + 6), t[6], z))


@inner
def _times_rows(S: Floats, T: Floats, tiles: int, k: int, V: Floats, v: int, out: int) -> None:
    for tile in range(tiles):
        t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = splat(0.0)
        for i in range(k):
            x, at = load(V, v + i), (tile * k + i) * _TILE
            t0, t1 = muladd(repeat(S, at), x, t0), muladd(repeat(S, at + 1), x, t1)
            t2, t3 = muladd(repeat(S, at + 2), x, t2), muladd(repeat(S, at + 3), x, t3)
            t4, t5 = muladd(repeat(S, at + 4), x, t4), muladd(repeat(S, at + 5), x, t5)
            t6, t7 = muladd(repeat(S, at + 6), x, t6), muladd(repeat(S, at + 7), x, t7)
        o = tile * _TILE
        t0, t1 = t0 * load(T, o), t1 * load(T, o + 1)
        t2, t3 = t2 * load(T, o + 2), t3 * load(T, o + 3)
        t4, t5 = t4 * load(T, o + 4), t5 * load(T, o + 5)
        t6, t7 = t6 * load(T, o + 6), t7 * load(T, o + 7)
        for i in range(k):
            z, at = load(V, out + i), (tile * k + i) * _TILE
            store(V, out + i, _add_tile(z, S, at, (t0, t1, t2, t3, t4, t5, t6, t7)))


@inner
def _times_formed(C: Floats, k: int, V: Floats, v: int, out: int) -> None:
    width = _padded(k)
    for i in range(0, k, 4):
        z0 = z1 = z2 = z3 = splat(0.0)
        for j in range(k):
            x, at = load(V, v + j), j * width + i
            z0, z1 = muladd(load(C, at), x, z0), muladd(load(C, at + 1), x, z1)
            z2, z3 = muladd(load(C, at + 2), x, z2), muladd(load(C, at + 3), x, z3)
        sums = (z0, z1, z2, z3)
        for m in range(min(4, k - i)):
            store(V, out + i + m, load(V, out + i + m) + sums[m])


@inner
def add_product(gram: Gram, k: int, V: Floats, v: int, out: int) -> None:
    """Add C V[v:v+k] to V[out:out+k]."""
    if gram.state[_FORMED]:
        _times_formed(gram.C, k, V, v, out)
    else:
        _times_rows(gram.S, gram.T, gram.state[_TILES], k, V, v, out)
