"""The variance-limiting Kalman filter."""

from dataclasses import replace
from typing import Literal

import numpy as np

from dalib.core.arrays import as_indices, refuse_where
from dalib.core.covariance import Covariance, Vector, VectorOrTable, as_covariance, per_value
from dalib.core.errors import InputError
from dalib.core.types import Floats, Ints
from dalib.filters import base
from dalib.filters.base import BlockProblem, MethodReport, Needs, Setup, Update
from dalib.kernels.columns import Batch
from dalib.kernels.direct import Distribution
from dalib.kernels.eigenvectors import limit_domains
from dalib.kernels.gram import FORM_UP_TO
from dalib.observations.network import Innovations
from dalib.solvers.domains import Local, Subdomain
from dalib.solvers.spectrum import Problems, Spectrum, Transform


class _Limit:
    """Whitened by the climate, a direction of variance v > 1 gets pseudo-observations of precision
    1 - 1/v. That is also their gain, and it leaves the variance at 1.
    """

    def __init__(self) -> None:
        self.counts = [0]  # for each batch, the most such directions in a local domain

    def rule(self, problems: Problems) -> Transform:
        k = problems.members
        C = Spectrum(problems.S, floor=k - 1)
        v = np.maximum(C.values / (k - 1), 1)
        self.counts.append(int((v > 1).sum(axis=1).max()))
        w = (C.project(problems.d[:, None]) * ((1 - 1 / v) / (v * (k - 1)))[:, None]) @ C.U.mT
        return Transform.symmetric(w[:, 0], C.U, v**-0.5, np.ones((len(v), 1)))

    def kernel(self, batch: Batch, S: Floats, d: Floats, errors: Distribution) -> int:
        left, count = (1, 0) if S.shape[1] > FORM_UP_TO else limit_domains(batch, S, d)
        self.counts.append(count)
        return left


class VLKF(base.Rotating, Update):
    """Variance-limiting filter: the ETKF, with unobserved values held within their climate's variance.

    It helps on sparse networks, where an ensemble overestimates its spread and can blow up. With
    localization, the limit acts on the tapered covariance around each point.
    """

    name: Literal["vlkf"] = "vlkf"
    citation = "Gottwald, Mitchell and Reich (2011), Monthly Weather Review 139, section 3"
    features = base.KALMAN - {"anamorphosis"} | {"robust_errors"}

    climate_mean: Vector | None = None
    """The climate's mean: one number, or one for each value of the state or of `pseudo_index`."""

    climate_variance: VectorOrTable | None = None
    """The climate's variance, in the same forms as its mean, or its covariance matrix."""

    pseudo_index: list[int] | None = None
    """The values to limit. By default those on which no observation in use depends."""

    def _climate(self, index: Ints, n: int) -> tuple[Floats, Covariance]:
        def size_of(given: object) -> int:
            is_short = isinstance(given, list) and len(given) != n
            return len(index) if is_short and self.pseudo_index is not None else n

        mean, variance = self.climate_mean, self.climate_variance
        means = per_value(mean, "method.climate_mean", size_of(mean))
        climate = as_covariance(variance, "method.climate_variance", size_of(variance))
        if len(means) == n:
            means = means[index]
        return means, climate.rows(index) if len(climate.variance) == n else climate

    def check(self, setup: Setup) -> None:
        name, n = "method.pseudo_index", setup.network.size
        if self.pseudo_index is None and setup.network.operator is None:
            raise InputError(f"Without a linear H, {name} is required.", field=name)
        index = as_indices(self.pseudo_index or [], name)
        refuse_where(index >= n, index, name, f"a member has {n} values.")
        if len(set(index.tolist())) < len(index):
            raise InputError(f"{name} names a value twice.", field=name)
        self._climate(index, n)

    @property
    def needs(self) -> Needs:
        needs = replace(super().needs, observations=False, from_model=base.CLIMATE_MOMENTS)
        return replace(needs, whole_state=False, halo=True, rows_of_H=True)

    def update(self, block: BlockProblem) -> MethodReport:
        prior, obs, domains = block.prior, block.obs, block.domains
        if len(obs.d):
            domains.update(prior.X, obs, self.root)
            if isinstance(domains, Local) and (halo := domains.halo) is not None:
                positions = prior.X.shape[1] + np.arange(halo.size)
                domains.of_columns(positions).update(halo.X, obs, self.root)
        return self._limit_variance(block)

    def _limited(self, obs: Innovations, at_hand: Subdomain) -> tuple[Ints, Floats, Covariance]:
        """Which of the columns at hand are limited, and their climate."""
        columns, size = at_hand.columns, at_hand.size
        if self.pseudo_index is None:
            assert obs.linear is not None
            index = np.flatnonzero(~obs.linear.observed(size)[columns])
            return index, *self._climate(columns[index], size)
        listed = np.array(self.pseudo_index, np.int64)
        mean, climate = self._climate(listed, size)
        _, index, kept = np.intersect1d(columns, listed, assume_unique=True, return_indices=True)
        return index, mean[kept], climate.rows(kept)

    def _limit_variance(self, block: BlockProblem) -> MethodReport:
        prior, obs, domains = block.prior, block.obs, block.domains
        X, known, positions = prior.X, prior, np.arange(prior.size)
        if isinstance(domains, Local):
            known, positions = domains.with_halo(prior)
        subdomain = domains.subdomain or Subdomain(positions, prior.size)
        index, mean, climate = self._limited(obs, subdomain)
        if known.missing is not None:
            kept = ~known.missing[index]
            index, mean, climate = index[kept], mean[kept], climate.rows(kept)
        if not len(index):
            return MethodReport({"limited_directions": 0})
        Y, limit = known.X.take(index, axis=1), _Limit()
        moved = Y.mean(axis=0)
        pseudo = Innovations(mean, mean - (known.mean[index] + moved), Y - moved, climate)

        shift = X.mean(axis=0)
        before = X - shift
        limited = before.copy()
        of_pseudo = domains.towards(positions[index]) if isinstance(domains, Local) else domains
        of_pseudo.update(limited, pseudo, limit)
        changed = (limited != before).any(axis=0)
        np.copyto(X, limited + shift, where=changed)
        return MethodReport({"limited_directions": max(limit.counts)}, changed=changed)
