"""The spectrum of S S' where the columns of S differ in length by many orders of magnitude.

An ordinary decomposition is accurate relative to the longest column, so one nearly exact
observation drowns all others. Here every column keeps the accuracy of its own length.
"""

import numpy as np

from dalib.core.types import Floats

_ROUNDING = 32 * np.finfo(float).eps


def _pivoted_qr(S: Floats, rank: int) -> tuple[Floats, Floats]:
    """S = Q R, longest column first. Directions that S lacks have zeros in both.

    What is left of a column is dropped once it is rounding: it would pass for an observation of
    something else.
    """
    count, k, p = S.shape
    Q, R, every = np.zeros((count, k, rank)), np.zeros((count, rank, p)), np.arange(count)
    rest, lengths = S.copy(), np.linalg.norm(S, axis=1)
    negligible = _ROUNDING * lengths
    for step in range(rank):
        q = rest[every, :, lengths.argmax(axis=1), None]
        q = q - Q @ (Q.mT @ q)
        q /= np.maximum(np.linalg.norm(q, axis=1, keepdims=True), np.finfo(float).tiny)
        row = q.mT @ rest
        rest -= q @ row
        Q[:, :, step], R[:, step] = q[:, :, 0], row[:, 0]
        lengths = np.linalg.norm(rest, axis=1)
        kept = lengths > negligible
        rest, lengths = rest * kept[:, None], lengths * kept
    return Q, R


def graded_spectrum(S: Floats, rank: int, floor: float) -> tuple[Floats, Floats, Floats]:
    """Eigenvalues (B, r) and eigenvectors U (B, k, r) of S S', and S'U (B, p, r).

    They are accurate for use in functions of S S' + floor I.
    """
    Q, R = _pivoted_qr(S, rank)
    # The rows of R are graded, which a Cholesky factor follows without loss.
    G = np.linalg.inv(np.linalg.cholesky(R @ R.mT + floor * np.eye(rank)).mT).mT
    _, inverse_roots, Vt = np.linalg.svd(G)
    raised = np.maximum(inverse_roots, 1e-150) ** -2.0
    gain = R.mT @ (G.mT @ G)
    return np.maximum(raised - floor, 0), Q @ Vt.mT, (gain @ Vt.mT) * raised[:, None]
