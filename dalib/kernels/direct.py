"""The local Kalman filters by a direct method, for LANES domains at a time.

A domain's matrix is made tridiagonal once, for the mean and for any root. That, or Cholesky's factor
where the inverse will do, then serves all its levels and variables. A domain whose answer would not be
good to about 1e-10 of the spread is left pending.

Errors with heavy tails are met by iteratively reweighted least squares. With a Gaussian prior, C is
formed anew only while the weights change much. Between times the last one is a preconditioner, and
a pass costs two products with S.
"""

from typing import NamedTuple

from dalib.core.types import Floats, Ints
from dalib.kernels import cholesky, lanes, tridiagonal
from dalib.kernels.columns import Batch, begin_group, put, take, unpack
from dalib.kernels.compiler import helper, inner, kernel
from dalib.kernels.gains import Asked, answer
from dalib.kernels.gram import row_count, row_squares, rows_combined, rows_times, take_up
from dalib.kernels.lanes import Lanes, dot, less, load, muladd, splat, store, where
from dalib.kernels.problem import LocalProblem, Prior, from_basis, minimise, new_problem, to_basis

ROOT, FINITE_SIZE, HALF_GAIN, PERTURBED = range(4)  # the kinds of update
GAUSSIAN, HUBER, GAUSSIAN_FLAT = range(3)
SETTLED = 1e-9
MOST_PASSES = 2000
_SLOTS = cholesky.VECTORS  # columns of each domain at a time
_STALE = 0.1  # the change of an observation's part in the Hessian at which C is formed anew

# An error distribution: its kind, and Huber's threshold or the logarithm of the flat density.
Distribution = tuple[int, float]
Update = tuple[int, Prior]  # its kind, and the background term


class _Passes(NamedTuple):
    """Tables with a row for each observation, and then for each member."""

    taper: Floats
    squares: Floats  # of the rows of S
    weight: Floats
    misfit: Floats  # d - S w
    w: Floats
    gradient: Floats
    step: Floats


@helper
def _new_passes(rows: int, k: int) -> _Passes:
    of_rows = lanes.zeros(rows), lanes.zeros(rows), lanes.zeros(rows), lanes.zeros(rows)
    return _Passes(*of_rows, lanes.zeros(k), lanes.zeros(k), lanes.zeros(k))


@inner
def _weight(errors: Distribution, v: Lanes) -> Lanes:
    """The weight of a misfit v. exp has no vector instruction, so it is a series to the 64th power."""
    if errors[0] == HUBER:
        return errors[1] / lanes.maximum(lanes.absolute(v), errors[1])
    exponent = lanes.maximum(muladd(0.5 * v, v, errors[1]), -40.0)
    x, total = exponent * (1 / 64), splat(1.0)
    for n in range(16, 0, -1):
        total = muladd(total * x, 1 / n, 1.0)
    for _ in range(6):
        total = total * total
    return where(less(exponent, 64.0), 1 / (1 + total), 0.0)


@inner
def _descend(local: LocalProblem, passes: _Passes, k: int, shift: Lanes, active: Lanes) -> Lanes:
    """One step towards the minimum for the present weights. Returns the largest change of a misfit."""
    gram, rows, step = local.gram, local.rows, passes.step
    for row in range(row_count(gram)):
        weight = load(passes.taper, row) * load(passes.weight, row)
        store(rows, row, weight * load(passes.misfit, row))
    rows_combined(gram, k, rows, passes.gradient)
    for i in range(k):
        store(passes.gradient, i, load(passes.gradient, i) - shift * load(passes.w, i))
        store(step, i, load(passes.gradient, i))
    to_basis(local, k, step)
    tridiagonal.solve(local.T, k, step, 0, step, 0)
    from_basis(local, k, step)
    rows_times(gram, k, step, 0, rows)
    curvature, largest = shift * dot(step, 0, step, 0, k), splat(0.0)
    for row in range(row_count(gram)):
        weight = load(passes.taper, row) * load(passes.weight, row)
        curvature = muladd(weight * load(rows, row), load(rows, row), curvature)
    descent = dot(passes.gradient, 0, step, 0, k)
    length = where(active * less(0.0, curvature), descent / curvature, 0.0)
    for i in range(k):
        store(passes.w, i, muladd(length, load(step, i), load(passes.w, i)))
    for row in range(row_count(gram)):
        change = length * load(rows, row)
        store(passes.misfit, row, load(passes.misfit, row) - change)
        largest = lanes.maximum(largest, where(load(passes.taper, row), lanes.absolute(change), 0))
    return largest


@inner
def _take_minimum(local: LocalProblem, passes: _Passes, k: int) -> None:
    from_basis(local, k, local.w)
    rows_times(local.gram, k, local.w, 0, local.rows)
    for row in range(row_count(local.gram)):
        store(passes.misfit, row, load(local.gram.d, row) - load(local.rows, row))


@inner
def _adopt(local: LocalProblem, passes: _Passes, chosen: Lanes) -> None:
    for row in range(row_count(local.gram)):
        weight = load(passes.taper, row) * load(passes.weight, row)
        store(local.gram.T, row, where(chosen, weight, load(local.gram.T, row)))


@inner
def _reweigh(
    local: LocalProblem,
    passes: _Passes,
    k: int,
    update: Update,
    errors: Distribution,
    wanted: Lanes,
) -> Lanes:
    """Multiply gram.T by the weights at the minimum. Returns the lanes in which they settled."""
    gram, to_stds = local.gram, (k - 1) ** 0.5
    is_gaussian = update[0] != FINITE_SIZE and update[1][0] == 0
    row_squares(gram, k, passes.squares)
    for row in range(row_count(gram)):
        store(passes.taper, row, load(gram.T, row))
        store(passes.misfit, row, load(gram.d, row))
        # Starting from the background's own surprise keeps a gross error from vouching for itself.
        surprise = to_stds * load(gram.d, row) / lanes.sqrt(1 + load(passes.squares, row))
        store(passes.weight, row, _weight(errors, surprise))
    for i in range(k):
        store(passes.w, i, splat(0.0))

    active, stale, shift = wanted, splat(1.0), splat(1 / update[1][2])
    for _ in range(MOST_PASSES):
        if lanes.any(stale):
            _adopt(local, passes, stale)
            hessian = minimise(local, k, update[0] == FINITE_SIZE, update[1])
            wanted = wanted * less(0.0, hessian.decades)
            active = active * wanted
            tridiagonal.factor(local.T, k, shift)
        change = splat(0.0)
        if is_gaussian:
            change = 0.1 * to_stds * _descend(local, passes, k, shift, active)
        else:
            _take_minimum(local, passes, k)
        stale = splat(0.0 if is_gaussian else 1.0)
        for row in range(row_count(gram)):
            taper, old = load(passes.taper, row), load(passes.weight, row)
            new = where(active, _weight(errors, to_stds * load(passes.misfit, row)), old)
            store(passes.weight, row, new)
            change = lanes.maximum(change, where(taper, lanes.absolute(new - old), 0.0))
            formed = load(gram.T, row) * load(passes.squares, row)
            drift = lanes.absolute(taper * new * load(passes.squares, row) - formed)
            stale = lanes.maximum(stale, less(_STALE * (1 + formed), drift))
        active = active * less(SETTLED, change)
        stale = stale * active
        if not lanes.any(active):
            break
    _adopt(local, passes, splat(1.0))
    return wanted * (1 - active)


@inner
def _add_noise(local: LocalProblem, k: int, noise: Floats, obs: Ints, V: Floats, x: int) -> None:
    """Each member's share of its perturbed observations, where V[x] is A^-1 times the column."""
    rows_times(local.gram, k, V, x, local.rows)
    for row in range(len(obs)):
        gain, at = load(local.rows, row) * lanes.sqrt(load(local.gram.T, row)), obs[row] * k
        for i in range(k):
            store(V, x + i, muladd(gain, lanes.repeat(noise, at + i), load(V, x + i)))


@kernel
def solve_domains(
    batch: Batch,
    S: Floats,
    d: Floats,
    update: Update,
    errors: Distribution,
    noise: Floats,
    asked: Asked,
) -> int:
    """As `krylov.transform_domains`. `noise` (p, k) is scaled like S, and perturbs the observations."""
    X, near, owned = unpack(batch, _SLOTS)
    k, kind = len(X), update[0]
    inverts = kind in (HALF_GAIN, PERTURBED)
    local, root = new_problem(near, k, inverts), tridiagonal.new_root(k)
    passes = _new_passes(len(local.rows), k)
    V, solved, increments = lanes.zeros(_SLOTS * k), lanes.zeros(_SLOTS * k), lanes.zeros(_SLOTS)
    has_rank_one, left = kind == FINITE_SIZE or update[1][0] > 0, 0

    for group in range(len(near.start) - 1):
        good = less(0.0, begin_group(owned, near, group))
        if not lanes.any(good):
            continue
        take_up(local.gram, S, d, near, group)
        if errors[0] != GAUSSIAN:
            good = _reweigh(local, passes, k, update, errors, good)
        hessian, poles = minimise(local, k, kind == FINITE_SIZE, update[1]), 0
        good = good * less(0.0, hessian.decades)
        answer(asked, local, hessian, S, near, group, good, V)
        if inverts:
            cholesky.factor(local.C, k, hessian.shift)
            from_basis(local, k, local.w)
        else:
            shift, _, upper, decades = hessian
            poles = tridiagonal.prepare_root(root, local.T, k, shift, upper, decades)
            if has_rank_one:
                tridiagonal.add_rank_one(root, k, poles, hessian.rank_one, local.w)

        while True:
            count = take(owned, X, good, V)
            if not count:
                break
            for slot in range(0, 0 if inverts else count, 2):
                tridiagonal.turn_two(local.gram.C, k, V, slot * k, False)
            for slot in range(count):
                store(increments, slot, dot(V, slot * k, local.w, 0, k))
            if kind == HALF_GAIN:
                cholesky.solve(local.C, k, V, solved)
                for at in range(count * k):
                    store(V, at, 0.5 * (load(V, at) + load(solved, at)))
            elif kind == PERTURBED:
                cholesky.solve(local.C, k, V, V)
                obs = near.obs[near.start[group] : near.start[group + 1]]
                for slot in range(count):
                    _add_noise(local, k, noise, obs, V, slot * k)
            else:
                for slot in range(count):
                    tridiagonal.apply_root(root, k, poles, has_rank_one, V, slot * k)
                for slot in range(0, count, 2):
                    tridiagonal.turn_two(local.gram.C, k, V, slot * k, True)
            for slot in range(count):
                for at in range(slot * k, (slot + 1) * k):
                    store(V, at, load(V, at) + load(increments, slot))
            put(owned, X, good, V, count)
        left += lanes.any(begin_group(owned, near, group))
    return left
