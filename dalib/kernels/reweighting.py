"""Observation errors with heavy tails, by iteratively reweighted least squares.

With a Gaussian prior, C is formed anew only while the weights change much. Between times the last
one is a preconditioner, and a pass costs two products with S.
"""

from typing import NamedTuple

from dalib.core.types import Floats
from dalib.kernels.compiler import helper, inner
from dalib.kernels.gram import row_count, row_squares, rows_combined, rows_times
from dalib.kernels.lanes import (
    Lanes,
    absolute,
    any_lane,
    dot,
    lane_table,
    less,
    load,
    maximum,
    muladd,
    splat,
    sqrt,
    store,
    where,
)
from dalib.kernels.site import FINITE_SIZE, Site, Update, from_basis, minimise, to_basis
from dalib.kernels.tridiagonal import factor, solve

GAUSSIAN, HUBER, GAUSSIAN_FLAT = range(3)
SETTLED = 1e-9
MOST_PASSES = 2000
_STALE = 0.1  # the change of an observation's part in the Hessian at which C is formed anew

Law = tuple[int, float]  # its kind, and Huber's threshold or the logarithm of the flat density


class Passes(NamedTuple):
    """Tables with a row for each observation, and then for each member."""

    taper: Floats
    squares: Floats  # of the rows of S
    weight: Floats
    misfit: Floats  # d - S w
    w: Floats
    gradient: Floats
    step: Floats


@helper
def new_passes(rows: int, k: int) -> Passes:
    of_rows = lane_table(rows), lane_table(rows), lane_table(rows), lane_table(rows)
    return Passes(*of_rows, lane_table(k), lane_table(k), lane_table(k))


@inner
def _weight(law: Law, v: Lanes) -> Lanes:
    """As `ErrorLaw.weight`. exp has no vector instruction, so it is a series to the 64th power."""
    if law[0] == HUBER:
        return law[1] / maximum(absolute(v), law[1])
    exponent = maximum(muladd(0.5 * v, v, law[1]), -40.0)
    x, total = exponent * (1 / 64), splat(1.0)
    for n in range(16, 0, -1):
        total = muladd(total * x, 1 / n, 1.0)
    for _ in range(6):
        total = total * total
    return where(less(exponent, 64.0), 1 / (1 + total), 0.0)


@inner
def _descend(site: Site, passes: Passes, k: int, shift: Lanes, active: Lanes) -> Lanes:
    """One step towards the minimum for the present weights. Returns the largest change of a misfit."""
    gram, rows, step = site.gram, site.rows, passes.step
    for row in range(row_count(gram)):
        weight = load(passes.taper, row) * load(passes.weight, row)
        store(rows, row, weight * load(passes.misfit, row))
    rows_combined(gram, k, rows, passes.gradient)
    for i in range(k):
        store(passes.gradient, i, load(passes.gradient, i) - shift * load(passes.w, i))
        store(step, i, load(passes.gradient, i))
    to_basis(site, k, step)
    solve(site.T, k, step, 0, step, 0)
    from_basis(site, k, step)
    rows_times(gram, k, step, 0, rows)
    curvature, largest = shift * dot(step, 0, step, 0, k), splat(0.0)
    for row in range(row_count(gram)):
        weight = load(passes.taper, row) * load(passes.weight, row)
        curvature = muladd(weight * load(rows, row), load(rows, row), curvature)
    length = where(
        active * less(0.0, curvature), dot(passes.gradient, 0, step, 0, k) / curvature, 0.0
    )
    for i in range(k):
        store(passes.w, i, muladd(length, load(step, i), load(passes.w, i)))
    for row in range(row_count(gram)):
        change = length * load(rows, row)
        store(passes.misfit, row, load(passes.misfit, row) - change)
        largest = maximum(largest, where(load(passes.taper, row), absolute(change), 0.0))
    return largest


@inner
def _take_minimum(site: Site, passes: Passes, k: int) -> None:
    from_basis(site, k, site.w)
    rows_times(site.gram, k, site.w, 0, site.rows)
    for row in range(row_count(site.gram)):
        store(passes.misfit, row, load(site.gram.d, row) - load(site.rows, row))


@inner
def _adopt(site: Site, passes: Passes, lanes: Lanes) -> None:
    for row in range(row_count(site.gram)):
        weight = load(passes.taper, row) * load(passes.weight, row)
        store(site.gram.T, row, where(lanes, weight, load(site.gram.T, row)))


@inner
def reweigh(site: Site, passes: Passes, k: int, update: Update, law: Law, wanted: Lanes) -> Lanes:
    """Multiply gram.T by the weights at the minimum. Returns the lanes in which they settled."""
    gram, to_stds = site.gram, (k - 1) ** 0.5
    is_gaussian = update[0] != FINITE_SIZE and update[1][0] == 0
    row_squares(gram, k, passes.squares)
    for row in range(row_count(gram)):
        store(passes.taper, row, load(gram.T, row))
        store(passes.misfit, row, load(gram.d, row))
        # Starting from the background's own surprise keeps a gross error from vouching for itself.
        surprise = to_stds * load(gram.d, row) / sqrt(1 + load(passes.squares, row))
        store(passes.weight, row, _weight(law, surprise))
    for i in range(k):
        store(passes.w, i, splat(0.0))

    active, stale, shift = wanted, splat(1.0), splat(1 / update[1][2])
    for _ in range(MOST_PASSES):
        if any_lane(stale):
            _adopt(site, passes, stale)
            wanted = wanted * less(0.0, minimise(site, k, update).decades)
            active = active * wanted
            factor(site.T, k, shift)
        change = splat(0.0)
        if is_gaussian:
            change = 0.1 * to_stds * _descend(site, passes, k, shift, active)
        else:
            _take_minimum(site, passes, k)
        stale = splat(0.0 if is_gaussian else 1.0)
        for row in range(row_count(gram)):
            taper, old = load(passes.taper, row), load(passes.weight, row)
            new = where(active, _weight(law, to_stds * load(passes.misfit, row)), old)
            store(passes.weight, row, new)
            change = maximum(change, where(taper, absolute(new - old), 0.0))
            formed = load(gram.T, row) * load(passes.squares, row)
            drift = absolute(taper * new * load(passes.squares, row) - formed)
            stale = maximum(stale, less(_STALE * (1 + formed), drift))
        active = active * less(SETTLED, change)
        stale = stale * active
        if not any_lane(active):
            break
    _adopt(site, passes, splat(1.0))
    return wanted * (1 - active)
