"""A Gaussian prior with a share of outliers, and H = I (Lei, Bickel and Snyder, 2010).

The exact posterior and each filter's limit for many members are then mixtures, in closed form.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.special import softmax

from dalib.core.covariance import cholesky
from dalib.core.errors import InputError
from dalib.core.numbers import Vector, VectorOrTable, as_covariance, per_value
from dalib.core.options import Options
from dalib.core.types import Floats
from dalib.ensembles.mixtures import Mixture

Choice = Literal["identity", "eakf", "eakf_svd"] | float


class Case(Options):
    """The prior (1 - share) N(0, P) + share N(shift, S), and the observation's error."""

    label: str | None = Field(None, max_length=200)
    share: float = Field(0.05, gt=0, lt=1)
    shift: Vector = 8.0
    """Its length, 1 or 2, is the dimension."""
    P: VectorOrTable = 1.0
    S: VectorOrTable = 1.0

    R: VectorOrTable | None = None
    R_factor: float | None = Field(None, gt=0)
    """R as a multiple of the whole prior's covariance, in place of `R`. By default 1."""

    def build(self) -> tuple[Mixture, Floats]:
        n = np.size(self.shift)
        if n not in (1, 2) or (self.R is not None and self.R_factor is not None):
            raise InputError(
                "A case needs a shift of 1 or 2 numbers, and R or R_factor but not both.",
                field="cases",
            )

        def matrix(name: str) -> Floats:
            dense = as_covariance(getattr(self, name), f"cases.{name}", n).dense()
            cholesky(dense, f"cases.{name}")
            return dense

        means = np.array([np.zeros(n), per_value(self.shift, "cases.shift", n)])
        prior = Mixture(
            np.array([1 - self.share, self.share]), means, np.array([matrix("P"), matrix("S")])
        )
        return prior, (self.R_factor or 1) * prior.covariance if self.R is None else matrix("R")


def power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def exact_posterior(prior: Mixture, R: Floats, y: Floats) -> Mixture:
    K = prior.covariances @ np.linalg.inv(prior.covariances + R)
    weights = softmax(
        Mixture(prior.weights, prior.means, prior.covariances + R).log_joint(y[None])[:, 0]
    )
    return Mixture(
        weights,
        prior.means + (K @ (y - prior.means)[:, :, None])[:, :, 0],
        prior.covariances - K @ prior.covariances,
    )


def limit_of(prior: Mixture, R: Floats, y: Floats, U: Floats | None) -> Mixture:
    """Where the members end: of the deterministic filter with this U, or with None of the stochastic."""
    P = prior.covariance
    K = P @ np.linalg.inv(P + R)
    A = np.eye(len(P)) - K if U is None else power(P - K @ P, 0.5) @ U @ power(P, -0.5)
    means = prior.mean + K @ (y - prior.mean) + (prior.means - prior.mean) @ A.T
    return Mixture(
        prior.weights, means, A @ prior.covariances @ A.T + (K @ R @ K.T if U is None else 0)
    )


def squared_distance(one: Mixture, other: Mixture) -> float:
    return one.overlap(one) - 2 * one.overlap(other) + other.overlap(other)


def third_moment(mixture: Mixture) -> float:
    """Of the first coordinate, about zero."""
    m, v = mixture.means[:, 0], mixture.covariances[:, 0, 0]
    return float(mixture.weights @ (m**3 + 3 * m * v))


def _eigenvectors(matrix: Floats, as_svd: bool) -> tuple[Floats, Floats]:
    """Nearest the axes; or from the largest down with the first reflected, as LAPACK's SVD has them."""
    (values, vectors), n = np.linalg.eigh(matrix), len(matrix)
    orders = map(list, permutations(range(n)))
    order = max(orders, key=lambda order: np.abs(np.diag(vectors[:, order])).sum())
    order = list(range(n))[::-1] if as_svd else order
    signs = np.where(np.diag(vectors[:, order]) < 0, -1, 1)
    signs[0] *= -1 if as_svd and n > 1 else 1
    return values[order], vectors[:, order] * signs


def eakf_rotation(P: Floats, R: Floats, as_svd: bool = False) -> Floats:
    """The U of Anderson's (2001) adjustment, which depends on the order and signs of eigenvectors."""
    values, F = _eigenvectors(P, as_svd)
    root = F * np.sqrt(values)
    gains, C = _eigenvectors(root.T @ np.linalg.solve(R, root), as_svd)
    A = root @ (C / np.sqrt(1 + gains)) @ np.linalg.inv(root)
    return power(A @ P @ A.T, -0.5) @ A @ power(P, 0.5)


def filters_for(choices: Sequence[Choice], prior: Mixture, R: Floats) -> dict[str, Floats | None]:
    """Each one's U by its label."""
    filters: dict[str, Floats | None] = {"stochastic": None}
    for choice in choices:
        if choice == "identity":
            filters["deterministic"] = np.eye(len(R))
        elif isinstance(choice, str):
            label = "deterministic, EAKF" + " by SVD" * (as_svd := choice == "eakf_svd")
            filters[label] = eakf_rotation(prior.covariance, R, as_svd)
        elif len(R) != 2:
            raise InputError("A rotation in U needs cases in two dimensions.", field="U")
        else:
            cos, sin = np.cos(np.radians(choice)), np.sin(np.radians(choice))
            filters[f"deterministic, {choice:g} degrees"] = np.array([[cos, -sin], [sin, cos]])
    return filters
