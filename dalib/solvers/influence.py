"""Degrees of freedom for signal: the diagonal of H K, for the gain K that an update really had."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dalib.core.covariance import Covariance
from dalib.core.types import Floats, Ints
from dalib.ensembles.prior import variance_of
from dalib.kernels.grouping import by_label
from dalib.kernels.moments import of_columns
from dalib.kernels.neighbours import Neighbours
from dalib.observations.network import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.equations import Equations
from dalib.solvers.spectrum import Problems

_SMALLEST_ERROR = 1e-10  # as a share of the background variance: a smaller one pulls no harder
EXACT_UP_TO, _PROBES = 512, 32


class Updated(NamedTuple):
    """H of the members as a method left them, less H of the background mean."""

    mean: Floats  # (p,)
    variance: Floats  # where errors are correlated, the diagonals of P R^-1 and R multiplied

    @classmethod
    def of(
        cls, X: Floats, columns: Ints | None, error: Covariance, log_weights: Floats | None = None
    ) -> "Updated":
        """The moments of some columns of X, or of all."""
        columns = np.arange(X.shape[1]) if columns is None else np.array(columns)
        if error.matrix is None and log_weights is None:
            return cls(*of_columns(np.ascontiguousarray(X), columns))
        Y = X[:, columns]
        mean = np.average(Y, 0, None if log_weights is None else np.exp(log_weights))
        if error.matrix is None:
            return cls(mean, variance_of(Y - mean, log_weights))
        # A covariance is a quarter of the difference between the variances of a sum and a difference.
        whitened, pulled = (Y - mean) / error.std, error.solve(Y - mean) * error.std
        added, taken = (variance_of(whitened + sign * pulled, log_weights) for sign in (1, -1))
        return cls(mean, (added - taken) / 4 * error.variance)


@dataclass(frozen=True)
class DfsProblem:
    """The m values that H reads. Where those are not known, the observed values stand for them."""

    obs: Innovations
    X: Floats  # (k, m): their inflated perturbations
    H: Any  # (p, m), sparse
    domains: Domains  # with a column for each
    columns: Ints | None = None  # in the state
    rows: Ints | None = None  # as in `BlockProblem`
    updated: Updated | None = None  # where that is the analysis at the observations

    @classmethod
    def observed(cls, obs: Innovations, among: Domains, updated: Updated | None) -> "DfsProblem":
        return cls(obs, obs.Y, sparse.eye_array(len(obs.d), format="csr"), among, updated=updated)

    def without_spread(self) -> "DfsProblem":
        """The same problem, for an update that leaves another spread than that of its gain."""
        return replace(self, updated=None)


def entries(matrix: Any, rows: Ints, columns: Ints) -> Floats:
    """(B, m, p) of a dense or sparse matrix, for rows (B, m) and columns (B, p)."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def probes_of(solve: Callable[[Floats], Floats], size: int) -> Floats:
    """Rows z, and below them B z, for the diagonal of A B. A large one's is Hutchinson's estimate."""
    if size <= EXACT_UP_TO:
        return np.vstack([np.eye(size), solve(np.eye(size))])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))
    return np.vstack([signs / _PROBES, solve(signs)])


def diagonal_of(block: DfsProblem, gain: Callable[[Floats], Floats], probes: Floats) -> Floats:
    """The diagonal of the whitened H G B, where `gain` multiplies columns (p, q) by G (m, p).

    It is linear in G, so that each block can add its own.
    """
    rows, solved = np.split(probes, 2)
    product = block.H @ gain(np.ascontiguousarray(solved.T))
    return np.einsum("ji,ij->i", rows, product) / block.obs.error.std


def diagonal_by_domain(block: DfsProblem, gains: Callable[[Problems, Ints], Floats]) -> Floats:
    """`gains` gives, for some columns (B, m), their gains (B, m, p) on whitened innovations."""
    local, read_by, parts = block.domains, block.H.T.tocsr(), dict[int, list[tuple[Ints, Floats]]]()
    assert isinstance(local, Local)
    obs = block.obs

    def work(near: Neighbours) -> None:
        parts[near.first] = []
        for problems, columns in local.stacks(obs, near):
            H, K = entries(read_by, columns, problems.obs), gains(problems, columns)
            if obs.error.matrix is None:
                K = problems.whiten(K)
            else:
                count, p = problems.obs.shape
                K = K @ problems.whiten(np.tile(np.eye(p), (count, 1, 1))).mT
            shares = (K * H).sum(axis=1)
            parts[near.first].append((problems.obs[shares != 0], shares[shares != 0]))

    local.neighbourhoods.visit(work, local.threads)
    diagonal = np.zeros(len(obs.d))
    for first in sorted(parts):
        for rows, shares in parts[first]:
            np.add.at(diagonal, rows, shares)
    return diagonal


def _by_decomposition(root: Equations, block: DfsProblem) -> Floats:
    def gains(problems: Problems, columns: Ints) -> Floats:
        S, transform = problems.S, root.rule(problems)
        spread = replace(transform, weights=np.zeros(S.shape[:2]))
        X = block.X[:, columns].transpose(1, 0, 2)
        return spread(X).mT @ spread(S) / (problems.members - 1)

    return diagonal_by_domain(block, gains)


def _tapers(domains: Local, columns: Ints, readers: Ints) -> Floats:
    """The weight of each of some observations at the local domain of the column beside it."""
    near_all, tapers = domains.neighbourhoods, np.zeros(len(columns))
    domain = near_all.partition.domains[columns]
    order, starts = by_label(domain, len(near_all.partition.points))

    def work(near: Neighbours) -> None:
        visited = near_all.domains_of(near)
        pairs = order[starts[visited[0]] : starts[visited[-1] + 1]]
        tapers[pairs] = near_all.rows_of(near)[domain[pairs] - visited[0], readers[pairs]]

    near_all.visit(work, domains.threads)
    return tapers


def _by_kernel(root: Equations, block: DfsProblem) -> Floats:
    """Each entry of H adds the analysis covariance of its value and observation, in the value's domain."""
    obs, (k, m), H = block.obs, block.X.shape, block.H.tocoo()
    assert isinstance(block.domains, Local)
    readers, columns = H.row.astype(np.int64), H.col.astype(np.int64)
    both = np.ascontiguousarray(np.hstack([block.X, obs.Y[:, readers]]))
    paired = block.domains.of_columns(np.append(np.arange(m), columns))
    paired.update(both, obs, root)
    both -= (means := both.mean(axis=0))
    weights = obs.distribution.weight((obs.d[readers] - means[m:]) / obs.error.std[readers])
    weights *= H.data * _tapers(block.domains, columns, readers) / obs.error.variance[readers]
    covariances = np.einsum("ij,ij->j", both[:, columns], both[:, m:]) / (k - 1)
    return np.bincount(readers, covariances * weights, len(obs.d)).astype(np.float64)


def from_spread(root: Equations, block: DfsProblem) -> Floats:
    """K is P H' times the inverse of R as it was weighted, where P is the analysis covariance.

    `block.updated` has that covariance. If it is not at hand, `root` makes it.
    """
    obs, updated = block.obs, block.updated
    is_local, is_diagonal = isinstance(block.domains, Local), obs.error.matrix is None
    smallest = _SMALLEST_ERROR * variance_of(obs.Y, None)
    if is_diagonal and (obs.error.variance < smallest).any():  # the spread is lost in rounding
        error = Covariance(np.maximum(obs.error.variance, smallest))
        obs, updated = replace(obs, error=error), None
    if is_local and (updated is None or not is_diagonal):
        by = _by_kernel if is_diagonal else _by_decomposition
        return by(root, replace(block, obs=obs))
    if updated is None:
        block.domains.update(Y := obs.Y.copy(), obs, root)
        updated = Updated.of(Y, None, obs.error)

    shares = updated.variance / obs.error.variance * block.domains.own_weights
    if obs.distribution.robust:
        shares *= obs.distribution.weight((obs.d - updated.mean) / obs.error.std)
    return np.minimum(shares, 1) if is_diagonal else shares  # sampled members can overstate them
