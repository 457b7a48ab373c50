"""Degrees of freedom for signal: the trace of H K, for the gain K that an update really had.

`among` is the domain in which the observations stand in the place of the state. So where the
analysis is local, an observation counts by its pull on the analysis at its own position.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.types import Floats, Ints
from dalib.ensembles.prior import variance_of
from dalib.kernels.moments import of_columns
from dalib.kernels.neighbours import Neighbours
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains, Local, SymmetricRoot
from dalib.solvers.spectrum import Problems

_SMALLEST_ERROR = 1e-10  # as a share of the background variance: a smaller one pulls no harder
_EXACT_UP_TO, _PROBES = 512, 32


class Updated(NamedTuple):
    """H of the members as a method left them, less H of the background mean."""

    mean: Floats  # (p,)
    variance: Floats  # where errors are correlated, that of the whitened values times R's diagonal

    @classmethod
    def of(
        cls, X: Floats, columns: Ints | None, error: Covariance, log_weights: Floats | None = None
    ) -> "Updated":
        """From some columns of X, or all."""
        columns = np.arange(X.shape[1]) if columns is None else np.array(columns)
        if error.matrix is None and log_weights is None:
            return cls(*of_columns(np.ascontiguousarray(X), columns))
        Y = X[:, columns]
        mean = np.average(Y, 0, None if log_weights is None else np.exp(log_weights))
        return cls(mean, variance_of(error.whiten(Y - mean), log_weights) * error.variance)


def trace_of(product: Callable[[Floats], Floats], size: int) -> float:
    """Of a matrix that is known by its product with rows. A large one's is Hutchinson's estimate."""
    if size <= _EXACT_UP_TO:
        return float(np.trace(product(np.eye(size))))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))
    return float(np.vdot(signs, product(signs)) / _PROBES)


def trace_by_site(
    obs: Innovations, among: Local, gains: Callable[[Problems, Ints], Floats]
) -> float:
    """`gains` gives, for some columns (B, m), their gains (B, m, p) on whitened innovations."""
    own = np.zeros(len(obs.d))

    def work(near: Neighbours) -> None:
        for problems, columns in among.stacks(obs, near):
            unit = problems.whiten(1.0 * (problems.obs[:, None] == columns[:, :, None]))
            own[columns] = (gains(problems, columns) * unit).sum(axis=2)

    among.neighbourhoods.visit(work, among.threads)
    return float(own.sum())


def _correlated_and_local(root: SymmetricRoot, obs: Innovations, among: Local) -> float:
    def gains(problems: Problems, columns: Ints) -> Floats:
        spread = replace(root.rule(problems), weights=np.zeros(problems.S.shape[:2]))
        Y = obs.Y[:, columns].transpose(1, 0, 2)
        return spread(Y).mT @ spread(problems.S) / (problems.members - 1)

    return trace_by_site(obs, among, gains)


def from_spread(
    root: SymmetricRoot, obs: Innovations, among: Domains, updated: Updated | None
) -> float:
    """K is P H' times the inverse of R as it was weighted, where P is the analysis covariance.

    `updated` has that covariance. If it is not at hand, `root` makes it.
    """
    if obs.error.matrix is not None and isinstance(among, Local):
        return _correlated_and_local(root, obs, among)
    smallest = _SMALLEST_ERROR * variance_of(obs.Y, None)
    if obs.error.matrix is None and (obs.error.variance < smallest).any():
        # The analysis spread would be lost in rounding.
        obs, updated = (
            replace(obs, error=Covariance(np.maximum(obs.error.variance, smallest))),
            None,
        )
    if updated is None:
        among.solve_symmetric(Y := obs.Y.copy(), obs, root)
        updated = Updated.of(Y, None, obs.error)

    shares = updated.variance / obs.error.variance
    if obs.law.robust:
        shares *= obs.law.weight((obs.d - updated.mean) / obs.error.std)
    # Sampled members can overstate what no observation can exceed.
    return float(np.minimum(shares * among.own_weights, 1).sum())
