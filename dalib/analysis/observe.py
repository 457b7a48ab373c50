"""The first pass: go over the members and apply H."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dalib.analysis.background import Background, Piece
from dalib.analysis.blocks import WHOLE
from dalib.core.errors import InputError
from dalib.core.types import Array, Floats, Mask
from dalib.ensembles.prior import split


@dataclass(slots=True)
class Observed:
    """H of the members. Missing columns hold zeros."""

    mean: Floats  # (p,)
    Y: Floats  # (k, p)
    missing: Mask | None  # where H reads a missing value
    members: Floats | None = None  # (k, p) with NaN there, where they must pass through a function
    partly_missing: int = 0  # columns of obs_ensemble that some members have and others lack

    @classmethod
    def of(cls, members: Floats, background: Background) -> "Observed":
        members = np.ascontiguousarray(members)
        prior = split(members, None, background.log_weights, background.system.threads)
        return cls(prior.mean, prior.X, prior.missing, members, prior.partly_missing)


def apply_linear(
    background: Background, states_of: Callable[[Piece], tuple[Array, ...]]
) -> tuple[list[Floats], Mask | None]:
    """The linear H of some arrays (..., m) of each block, and where it reads a missing value."""
    H = background.system.network.operator
    assert H is not None
    if len(background.blocks) == 1:
        piece = background.read(WHOLE)
        missing = None if piece.prior.missing is None else H.touches(piece.prior.missing)
        return [H(states) for states in states_of(piece)], missing
    p = len(background.system.outside)
    totals, missing = list[Floats](), np.zeros(p, np.bool_)
    for piece in background.pieces_of(H.compact()[0]):
        (rows, part), arrays = H.within(piece.block.columns), states_of(piece)
        totals = totals or [np.zeros((*states.shape[:-1], p)) for states in arrays]
        for total, states in zip(totals, arrays, strict=True):
            total[..., rows] += part(states)
        if piece.prior.missing is not None:
            missing[rows] |= part.touches(piece.prior.missing)
        del piece, arrays, states  # or two blocks would be held while the next is read
    return totals, missing if missing.any() else None


def measured(background: Background, members_of: Callable[[Piece], Array]) -> tuple[Floats, Mask]:
    """H, linear or not, of some members of each block; and the columns in which it is unknown."""
    system = background.system
    if system.network.function is not None:
        piece = background.read(WHOLE)
        return system.measure(piece.filled(members_of(piece), np.nan)), system.outside
    (values,), missing = apply_linear(background, lambda x: (x.filled(members_of(x), 1.0),))
    if system.options.obs_operator is not None:
        values = system.options.obs_operator(values)
    unknown = system.outside if missing is None else system.outside | missing
    values[:, unknown] = np.nan
    return values, unknown


def observe(background: Background, obs_ensemble: Floats | None) -> Observed:
    system = background.system
    if obs_ensemble is not None:
        return Observed.of(obs_ensemble, background)
    if not (system.is_curved or system.transforms):
        # Of the perturbations and not the members, whose rounding could hide a dependence.
        (mean, Y), missing = apply_linear(background, lambda x: (x.prior.mean, x.prior.X))
        return Observed(mean, Y, missing)
    values, unknown = measured(background, lambda piece: piece.members)
    failed = ~np.isfinite(values) & ~unknown
    if system.options.obs_operator is not None and failed.any():
        member, position = np.argwhere(failed)[0]
        raise InputError(
            f"obs_operator has no finite value for member {member} at observation {position}.",
            field="obs_operator",
        )
    return Observed.of(values, background)
