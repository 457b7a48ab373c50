"""The local analysis problem of LANES sites, with C formed and made tridiagonal.

S, d, T, C and b are as in `krylov`. The rows of S sum to zero.
"""

from typing import NamedTuple

from dalib.core.types import Floats
from dalib.kernels.compiler import helper, inner
from dalib.kernels.gram import Gram, form, new_gram, row_count, rows_combined
from dalib.kernels.lanes import Lanes, lane_table, less, load, muladd, splat, store
from dalib.kernels.radial import finite_size, heavy_tailed
from dalib.kernels.tridiagonal import Tridiagonal, bounds, new_tridiagonal, reduce, turn

ROOT, FINITE_SIZE, HALF_GAIN, PERTURBED = range(4)  # the kinds of update

Update = tuple[int, tuple[float, float, float]]  # its kind, and the prior's alpha, beta and gamma


class Site(NamedTuple):
    gram: Gram
    T: Tridiagonal
    b: Floats
    w: Floats  # the weights of the mean, in the tridiagonal basis
    rows: Floats  # room for a number for each observation


class Hessian(NamedTuple):
    """C + shift + rank_one w w', and its `bounds`."""

    shift: Lanes
    rank_one: Lanes
    upper: Lanes
    decades: Lanes


@helper
def new_site(most_rows: int, k: int) -> Site:
    gram = new_gram(most_rows, k)
    return Site(gram, new_tridiagonal(k), lane_table(k), lane_table(k), lane_table(len(gram.T)))


@inner
def to_basis(site: Site, k: int, V: Floats) -> None:
    turn(site.gram.C, k, V, False)


@inner
def from_basis(site: Site, k: int, V: Floats) -> None:
    turn(site.gram.C, k, V, True)


@inner
def project_innovations(site: Site, k: int) -> Lanes:
    """Fills site.b. Returns d'Td."""
    gram, misfit = site.gram, splat(0.0)
    for row in range(row_count(gram)):
        store(site.rows, row, load(gram.T, row) * load(gram.d, row))
        misfit = muladd(load(site.rows, row), load(gram.d, row), misfit)
    rows_combined(gram, k, site.rows, site.b)
    return misfit


@inner
def minimise(site: Site, k: int, update: Update) -> Hessian:
    """With the weights in gram.T. Fills site.w."""
    gram = site.gram
    trace = form(gram, k)
    # No perturbation has a part along the vector of ones. Its eigenvalue of 0 would only spoil the
    # condition, so it gets the mean of the others.
    lift = trace / (k * (k - 1))
    for i in range(k):
        for at in range(i * k, i * k + i + 1):
            store(gram.C, at, load(gram.C, at) + lift)
    reduce(gram.C, k, site.T)
    misfit = project_innovations(site, k)
    to_basis(site, k, site.b)
    if update[0] == FINITE_SIZE:
        shift, rank_one, slope = finite_size(site.T, k, misfit, site.b, site.w)
    else:
        shift, rank_one, slope = heavy_tailed(site.T, k, update[1], site.b, site.w)
    upper, decades = bounds(site.T, k, shift, slope * less(trace, 1e100))
    return Hessian(shift, rank_one, upper, decades)
