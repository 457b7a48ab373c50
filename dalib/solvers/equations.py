"""A method's equations twice: as a rule for any problem, and for the compiled kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dalib.core.types import Floats, Ints, Mask
from dalib.kernels.direct import solve_sites
from dalib.kernels.gram import FORM_UP_TO, scaled_rows
from dalib.kernels.krylov import transform_sites
from dalib.kernels.site import ROOT
from dalib.observations.innovations import Innovations
from dalib.solvers.spectrum import Rule

# X, the sites' columns and where those start, and some sites' neighbours
Batch = tuple[Floats, Ints, Ints, tuple[Any, ...]]
Kernel = Callable[[Batch, Mask], int]
"""Analyses the pending columns of some sites. Returns 0 if it has left none."""

_NO_NOISE = np.empty((0, 0))


def scaled(obs: Innovations) -> tuple[Floats, Floats]:
    """S (p, k) and d as the kernels take them, for errors that are not correlated."""
    scale = 1 / (obs.error.std * (len(obs.Y) - 1) ** 0.5)
    Y = obs.Y if obs.Y.flags.carray else obs.Y.copy()  # the kernel is compiled for no other
    return scaled_rows(Y, scale), obs.d * scale


def _lanczos_columns(k: int) -> int:
    """Up to so many columns at a site, a Lanczos run for each is faster than one reduction."""
    return 96 if k > FORM_UP_TO else max((k - 10) // 18, 0)


class Solvable(Protocol):
    @property
    def rule(self) -> Rule: ...

    def compiled(self, obs: Innovations) -> Kernel: ...


@dataclass(frozen=True)
class Equations:
    """Those of the Kalman filters."""

    rule: Rule
    kind: int = ROOT
    prior: tuple[float, float, float] = (0.0, 0.5, 1.0)  # alpha, beta, gamma
    noise: Floats | None = None  # (k, p), whitened: what perturbs the observations

    def compiled(self, obs: Innovations) -> Kernel:
        k, (S, d), noise = len(obs.Y), scaled(obs), _NO_NOISE
        if self.noise is not None:
            noise = scaled_rows(
                np.require(self.noise, requirements=["C", "W"]), np.full(len(d), (k - 1) ** -0.5)
            )
        update, law = (self.kind, self.prior), obs.law.compiled
        few = _lanczos_columns(k) if self.kind == ROOT and not obs.law.robust else 0

        def kernel(batch: Batch, pending: Mask) -> int:
            if few and not transform_sites(*batch, S, d, self.prior, few, pending):
                return 0
            return k > FORM_UP_TO or solve_sites(*batch, S, d, update, law, noise, pending)

        return kernel
