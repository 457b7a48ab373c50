"""The observation error covariance R, and the vectors and covariances that options give."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from dalib.core.arrays import as_floats, refuse_where
from dalib.core.errors import InputError
from dalib.core.types import Floats, Ints, Mask

Vector = float | list[float]
Table = list[list[float]]
VectorOrTable = float | list[float] | Table

_ASYMMETRY = 1e-6  # of a correlation: what a pass through float32 can leave


@dataclass(frozen=True)
class Covariance:
    """A covariance of p values, kept as its diagonal alone where they are independent."""

    variance: Floats  # (p,)
    matrix: Floats | None = None  # (p, p), only where errors are correlated
    name: str = "R"
    definite: bool = True  # otherwise it may be singular, and nothing can be whitened by it

    @cached_property
    def std(self) -> Floats:
        return np.sqrt(self.variance)

    @cached_property
    def factor(self) -> Floats:
        """L with L L' = R, for correlated errors."""
        assert self.matrix is not None
        return (cholesky if self.definite else _any_root)(self.matrix, self.name)

    def times(self, factor: float) -> "Covariance":
        matrix = None if self.matrix is None else self.matrix * factor
        return replace(self, variance=self.variance * factor, matrix=matrix)

    def rows(self, kept: Mask | Ints) -> "Covariance":
        matrix = None if self.matrix is None else self.matrix[np.ix_(kept, kept)]
        matrix = matrix if matrix is not None and matrix.size else None
        return replace(self, variance=self.variance[kept], matrix=matrix)

    def dense(self) -> Floats:
        return np.diag(self.variance) if self.matrix is None else self.matrix

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Samples (count, p) with mean zero and this covariance."""
        return self.colour(rng.standard_normal((count, len(self.variance))))

    def colour(self, values: Floats) -> Floats:
        """The inverse of `whiten`."""
        return values * self.std if self.matrix is None else values @ self.factor.T

    def whiten(self, values: Floats) -> Floats:
        """Values (..., p) in units in which the errors are independent, with variance 1."""
        if self.matrix is None:
            return values / self.std
        return np.asarray(solve_triangular(self.factor, values.T, lower=True, check_finite=False).T)

    def solve(self, values: Floats) -> Floats:
        """Values (..., p) times the inverse."""
        if self.matrix is None:
            return values / self.variance
        return np.asarray(cho_solve((self.factor, True), values.T, check_finite=False).T)


def cholesky(matrix: Floats, name: str) -> Floats:
    """The lower factor of a covariance, or an error that says where it fails to be one."""
    factor, failed_at = lapack.dpotrf(matrix, lower=True)
    # A singular matrix can slip through on rounding alone, with a pivot of that size.
    lost = np.diag(factor) ** 2 <= 4 * np.finfo(float).eps * len(matrix) * np.diag(matrix)
    if failed_at or lost.any():
        raise InputError(
            f"{name} is not positive definite: its first {failed_at or np.argmax(lost) + 1} rows "
            "and columns give some combination no variance, or a negative one.",
            field=name,
        )
    return np.asarray(factor)


def _any_root(matrix: Floats, name: str) -> Floats:
    """L with L L' = matrix, which need not be triangular where the matrix is singular."""
    with suppress(InputError):
        return cholesky(matrix, name)
    std = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    values, vectors = np.linalg.eigh(matrix / std / std[:, None])
    if values[0] < -_ASYMMETRY * values[-1]:
        raise InputError(
            f"{name} is not positive definite, nor semi-definite: it gives some combination of "
            "values a negative variance.",
            field=name,
        )
    return std[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def symmetric(matrix: Floats, name: str) -> Floats:
    """A covariance with a positive diagonal, rid of asymmetry at rounding level."""
    std = np.sqrt(np.diag(matrix))
    lopsided = np.abs(matrix - matrix.T) > _ASYMMETRY * np.outer(std, std)
    if lopsided.any():
        i, j = np.unravel_index(np.argmax(lopsided), matrix.shape)
        raise InputError(
            f"{name} is not symmetric: {name}[{i}, {j}] is {matrix[i, j]:g} but "
            f"{name}[{j}, {i}] is {matrix[j, i]:g}.",
            field=name,
        )
    return matrix / 2 + matrix.T / 2


def read_covariance(arrays: Mapping[str, Any], missing: Mask) -> Covariance:
    """R from `R` or `obs_std`. What is given for a missing observation is not looked at."""
    if ("R" in arrays) == ("obs_std" in arrays):
        raise InputError(
            f"{'Both R and obs_std were' if 'R' in arrays else 'Neither R nor obs_std was'} given. "
            "Give exactly one: R, the error variance or covariance, or obs_std, its root.",
            field="R",
        )
    name, p = "R" if "R" in arrays else "obs_std", len(missing)
    values = as_floats(arrays[name], name)
    need = f"an error {'variance' if name == 'R' else 'standard deviation'} must be positive."

    if name == "R" and values.shape == (p, p) and p > 1:
        values = np.where(missing[:, None] | missing, np.eye(p), values)
        refuse_where(np.isnan(values), values, name, "R cannot have missing values.")
        refuse_where(np.diag(np.diag(values) <= 0), values, name, need)
        is_diagonal = np.count_nonzero(values) <= p
        return Covariance(np.diag(values).copy(), None if is_diagonal else symmetric(values, name))

    if values.ndim and values.shape not in ((p,), (p, 1), (1, p)) and (p or values.size):
        shapes = f"({p},) or ({p}, {p})" if name == "R" else f"({p},)"
        raise InputError(
            f"{name} has shape {values.shape}, but with {p} observations it must be a single "
            f"number or have shape {shapes}.",
            field=name,
        )
    if values.ndim:
        values = np.where(missing, 1.0, values.reshape(p))
    refuse_where(~(values > 0), values, name, need)
    with np.errstate(over="ignore"):
        variance = values if name == "R" else values**2
    outside = (variance < 1e-300) | (variance > 1e300)
    refuse_where(outside, values, name, "the variance must lie between 1e-300 and 1e300.")
    return Covariance(np.broadcast_to(variance, (p,)).copy())


def _required(given: object, name: str, shapes: list[tuple[int, ...]], need: str) -> Floats:
    if given is None:
        detail = f"{name} is required. Only in an experiment does the model supply it."
        raise InputError(detail, field=name)
    if (values := as_floats(given, name)).shape not in shapes:
        raise InputError(f"{name} has shape {values.shape}, but it needs {need}.", field=name)
    return values


def per_value(given: Vector | Floats | None, name: str, size: int) -> Floats:
    """Return (size,) values from one number, or from one for each value."""
    return np.full(size, _required(given, name, [(), (size,)], f"one number or {size}"))


def as_covariance(
    given: VectorOrTable | None, name: str, size: int, definite: bool = True
) -> Covariance:
    """A covariance from one variance, a variance for each value, or the whole matrix."""
    need = f"one number, {size}, or {size} x {size}"
    values = _required(given, name, [(), (size,), (size, size)], need)
    variance = np.diag(values).copy() if values.ndim == 2 else np.full(size, values)
    if definite:
        refuse_where(variance <= 0, variance, name, "a variance must be positive.")
    refuse_where(variance < 0, variance, name, "a variance cannot be negative.")
    matrix = symmetric(values, name) if values.ndim == 2 else None
    return Covariance(variance, matrix, name, definite)
