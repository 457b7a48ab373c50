"""A method's equations, given twice: as a rule for any problem, and as a kernel for local domains."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from dalib.core.types import Floats
from dalib.kernels.columns import Batch
from dalib.kernels.direct import GAUSSIAN, ROOT, Distribution, solve_domains
from dalib.kernels.gains import NOTHING_ASKED, Asked
from dalib.kernels.gram import FORM_UP_TO, scaled_rows
from dalib.kernels.krylov import transform_domains
from dalib.kernels.problem import Prior
from dalib.observations.network import Innovations
from dalib.solvers.spectrum import Problems, Rule, etkf_transform, reweighted


class Solvable(Protocol):
    """A rule, and a kernel that does the same for errors that are not correlated."""

    @property
    def rule(self) -> Rule: ...

    def kernel(self, batch: Batch, S: Floats, d: Floats, errors: Distribution) -> int:
        """Analyse the pending columns of some local domains. Return 0 if none is left."""


@dataclass(frozen=True)
class Equations:
    """The equations of a Kalman filter."""

    rule: Rule
    kind: int = ROOT
    prior: Prior = (0.0, 0.5, 1.0)
    noise: Floats | None = None  # (k, p), whitened: what perturbs the observations
    asked: Asked = NOTHING_ASKED  # entries of the gain, which the direct kernel finds on its way

    def asking(self, asked: Asked | None) -> "Equations":
        return self if asked is None else replace(self, asked=asked)

    @cached_property
    def _scaled_noise(self) -> Floats:
        if self.noise is None:
            return np.empty((0, 0))
        (k, p), noise = self.noise.shape, np.require(self.noise, requirements=["C", "W"])
        return scaled_rows(noise, np.full(p, (k - 1) ** -0.5))

    def kernel(self, batch: Batch, S: Floats, d: Floats, errors: Distribution) -> int:
        k, update = S.shape[1], (self.kind, self.prior)
        # Up to so many columns in a domain, a Lanczos run for each is faster than one reduction.
        few = 96 if k > FORM_UP_TO else max((k - 10) // 18, 0)
        tries_lanczos = few and self.kind == ROOT and errors[0] == GAUSSIAN
        if tries_lanczos and not transform_domains(batch, S, d, self.prior, few):
            return 0
        noise = self._scaled_noise
        return k > FORM_UP_TO or solve_domains(batch, S, d, update, errors, noise, self.asked)


KALMAN_ROOT = Equations(etkf_transform)


def global_problem(obs: Innovations) -> Problems:
    (S, d), index = obs.whitened, np.arange(len(obs.d))[None]
    problem = Problems(S[None], d[None], index, np.ones(index.shape))
    return replace(problem, whiten=lambda rows: obs.error.whiten(rows[0])[None])


def with_robust_weights(rule: Rule, obs: Innovations) -> Rule:
    return partial(reweighted, rule, obs.distribution) if obs.distribution.robust else rule
