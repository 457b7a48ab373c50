"""The local Kalman filters by a direct method, for LANES sites at a time.

A site's matrix is made tridiagonal once, and then serves all its levels and variables. A site whose
answer would not be good to about 1e-10 of the spread is left pending.
"""

from dalib.core.types import Floats, Ints, Mask
from dalib.kernels.columns import begin, new_owned, put, take
from dalib.kernels.compiler import inner, kernel
from dalib.kernels.gram import most_rows, rows_times, take_up, total_weight
from dalib.kernels.lanes import (
    LANES,
    any_lane,
    dot,
    lane_table,
    less,
    load,
    muladd,
    repeat,
    sqrt,
    store,
)
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.reweighting import GAUSSIAN, Law, new_passes, reweigh
from dalib.kernels.site import (
    FINITE_SIZE,
    HALF_GAIN,
    PERTURBED,
    Site,
    Update,
    minimise,
    new_site,
)
from dalib.kernels.tridiagonal import (
    add_rank_one,
    apply_root,
    factor,
    new_root,
    prepare_root,
    solve,
    turn_four,
)

_SLOTS = 4  # columns of each site at a time


@inner
def _add_noise(site: Site, k: int, noise: Floats, obs: Ints, V: Floats, x: int) -> None:
    """Each member's share of its perturbed observations, where V[x] is A^-1 times the column."""
    rows_times(site.gram, k, V, x, site.rows)
    for row in range(len(obs)):
        gain, at = load(site.rows, row) * sqrt(load(site.gram.T, row)), obs[row] * k
        for i in range(k):
            store(V, x + i, muladd(gain, repeat(noise, at + i), load(V, x + i)))


@kernel
def solve_sites(
    X: Floats,
    columns: Ints,
    column_start: Ints,
    neighbours: tuple[int, Ints, Ints, Floats],
    S: Floats,
    d: Floats,
    update: Update,
    law: Law,
    noise: Floats,
    pending: Mask,
) -> int:
    """As `krylov.transform_sites`. `noise` (p, k) is scaled like S, and perturbs the observations."""
    near, k, kind = Neighbours(*neighbours), len(X), update[0]
    site, root = new_site(most_rows(near), k), new_root(k)
    owned, passes = new_owned(columns, column_start, pending, _SLOTS), new_passes(len(site.rows), k)
    V, increments, solved, left = lane_table(_SLOTS * k), lane_table(_SLOTS), lane_table(k), 0
    has_rank_one = kind == FINITE_SIZE or update[1][0] > 0

    for group in range(len(near.start) - 1):
        first = near.first + group * LANES
        good = less(0.0, begin(owned, first, total_weight(near, group)))
        if not any_lane(good):
            continue
        take_up(site.gram, S, d, near, group)
        if law[0] != GAUSSIAN:
            good = reweigh(site, passes, k, update, law, good)
        hessian, poles = minimise(site, k, update), 0
        good = good * less(0.0, hessian.decades)
        if kind in (HALF_GAIN, PERTURBED):
            factor(site.T, k, hessian.shift)
        else:
            poles = prepare_root(root, site.T, k, hessian.shift, hessian.upper, hessian.decades)
        if has_rank_one:
            add_rank_one(root, k, poles, hessian.rank_one, site.w)

        while True:
            count = take(owned, X, good, V)
            if not count:
                break
            turn_four(site.gram.C, k, V, False)
            for slot in range(count):
                store(increments, slot, dot(V, slot * k, site.w, 0, k))
                if kind == PERTURBED:
                    solve(site.T, k, V, slot * k, V, slot * k)
                elif kind == HALF_GAIN:
                    solve(site.T, k, V, slot * k, solved, 0)
                    for i in range(k):
                        store(V, slot * k + i, 0.5 * (load(V, slot * k + i) + load(solved, i)))
                else:
                    apply_root(root, k, poles, has_rank_one, V, slot * k)
            turn_four(site.gram.C, k, V, True)
            for slot in range(count):
                if kind == PERTURBED:
                    obs = near.obs[near.start[group] : near.start[group + 1]]
                    _add_noise(site, k, noise, obs, V, slot * k)
                for at in range(slot * k, (slot + 1) * k):
                    store(V, at, load(V, at) + load(increments, slot))
            put(owned, X, good, V, count)
        left += any_lane(begin(owned, first, total_weight(near, group)))
    return left
