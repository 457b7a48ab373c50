"""Random draws: the perturbations of observations, and rotations that keep mean and covariance."""

from typing import Literal

import numpy as np
from scipy.linalg import lapack

from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats


def random_frame(members: int, width: int, rng: np.random.Generator) -> Floats:
    """(members, width) orthonormal columns that each sum to zero, uniformly distributed."""
    draws = rng.standard_normal((width + 1, members)).T
    draws[:, 0] = 1
    packed, reflectors, _, _ = lapack.dgeqrf(draws)
    signs = np.sign(packed.diagonal())
    return np.asarray(lapack.dorgqr(packed, reflectors)[0] * signs)[:, 1:]


def rotated(X: Floats, rng: np.random.Generator, whole: bool = True) -> Floats:
    """Q X for a uniformly random orthogonal Q with Q 1 = 1 (Sakov and Oke, 2008).

    Unless X is the `whole` state, Q follows from `rng` alone, so that all parts can share it.
    """
    k, n = X.shape
    if whole and k > 256 and n < k - 1:
        # Only Q's action on the span of X matters, and that needs no k x k matrix.
        return random_frame(k, n, rng) @ np.linalg.qr(X, mode="r")
    # A reflection that takes 1 to the first axis gives the coordinates of X in the space beside 1.
    # It is joined with the frame, so that X is not copied.
    frame = random_frame(k, k - 1, rng)
    return np.column_stack([frame.sum(axis=1) / (k**0.5 - 1), frame]) @ X


def nearest_orthogonal(matrix: Floats) -> Floats:
    """The matrix with all its singular values set to 1."""
    U, _, Vt = np.linalg.svd(matrix, full_matrices=False)
    return U @ Vt


def column_span(X: Floats) -> Floats:
    """An orthonormal basis (k, r) for the columns of X, whatever their units."""
    lengths = np.linalg.norm(X, axis=0)
    U, sigma, _ = np.linalg.svd(X / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return U[:, sigma > 1e-12 * sigma[0]]


Perturbations = Literal["plain", "centred", "exact", "decorrelated"]


def whitened_noise(kind: Perturbations, X: Floats, Y: Floats, rng: np.random.Generator) -> Floats:
    """Whitened noise (k, p) on the observations, for the perturbations X and Y = H X."""
    k, p = Y.shape
    noise = rng.standard_normal((k, p))
    if kind == "plain":
        return noise
    noise -= noise.mean(axis=0)
    if kind == "centred":
        return noise
    taken = column_span(np.hstack([X, Y])) if kind == "decorrelated" else np.empty((k, 0))
    if k <= p + taken.shape[1]:
        beside = f" beside the {taken.shape[1]} that the ensemble spans" if taken.shape[1] else ""
        raise UnsupportedError(
            f"{kind!r} perturbations of {p} observations need as many directions{beside}, but {k} "
            f"members give {k - 1}. Use 'centred'.",
            field="method.perturbations",
        )
    return (k - 1) ** 0.5 * nearest_orthogonal(noise - taken @ (taken.T @ noise))
