"""The variance-limiting Kalman filter."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from dalib.core.arrays import as_floats, as_indices, refuse_where
from dalib.core.covariance import Covariance, Table, Vector, VectorOrTable, as_covariance, per_value
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.options import Options
from dalib.core.types import Floats, Ints
from dalib.ensembles.prior import PriorEnsemble
from dalib.filters import base
from dalib.filters.base import BlockProblem, MethodReport, Needs, Setup, Update
from dalib.kernels.columns import Batch
from dalib.kernels.direct import Distribution
from dalib.kernels.eigenvectors import limit_domains
from dalib.kernels.gram import FORM_UP_TO
from dalib.observations.network import Innovations
from dalib.observations.operators import Matrix, Operator, Picks
from dalib.solvers.domains import Local, Subdomain
from dalib.solvers.spectrum import Problems, Spectrum, Transform

_NO_VALUES = np.zeros(0, np.int64)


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


class VarianceLimit(Options):
    """The pseudo-observables h z, and the climate that they are held within."""

    climate_mean: Vector | None = None
    """The climate's mean: one number, or one for each value of the state or each that is limited."""

    climate_variance: VectorOrTable | None = None
    """The climate's variance, in the same forms as its mean, or its covariance matrix."""

    pseudo_index: list[int] | None = None
    """The values to limit. By default those on which no observation in use depends."""

    pseudo_H: Table | None = None
    """(m, n): the combinations of values to limit, in place of those. The climate is of its rows."""

    @model_validator(mode="after")
    def _has_one_operator(self) -> Self:
        if self.pseudo_H is not None and self.pseudo_index is not None:
            raise ValueError("give pseudo_index or pseudo_H, not both")
        if self.pseudo_H is not None and None in (self.climate_mean, self.climate_variance):
            raise ValueError("pseudo_H needs the climate_mean and climate_variance of its rows")
        return self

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

    def pseudo_observables(
        self, n: int, unobserved: Ints = _NO_VALUES
    ) -> tuple[Operator, Floats, Covariance]:
        """The operator h on a state of n values, with the climate's mean and covariance of h z.

        It raises for options that do not fit such a state.
        """
        if self.pseudo_H is not None:
            h = as_floats(self.pseudo_H, name := "method.pseudo_H")
            if h.shape[1:] != (n,):
                detail = f"{name} has shape {h.shape}, but each row needs the state's {n} values."
                raise InputError(detail, field=name)
            return Matrix(h), *self._climate(np.arange(len(h)), len(h))
        if self.pseudo_index is None:
            return Picks(unobserved), *self._climate(unobserved, n)
        index = as_indices(self.pseudo_index, name := "method.pseudo_index")
        refuse_where(index >= n, index, name, f"a member has {n} values.")
        if len(np.unique(index)) < len(index):
            raise InputError(f"{name} names a value twice.", field=name)
        return Picks(index), *self._climate(index, n)


class VLKF(VarianceLimit, base.Rotating, Update):
    """Variance-limiting filter: the ETKF, with unobserved values held within their climate's variance.

    It helps on sparse networks, where an ensemble overestimates its spread and can blow up. With
    localization, the limit acts on the tapered covariance around each point.
    """

    name: Literal["vlkf"] = "vlkf"
    citation = "Gottwald, Mitchell and Reich (2011), Monthly Weather Review 139, section 3"
    features = base.KALMAN - {"anamorphosis"} | {"robust_errors"}

    def check(self, setup: Setup) -> None:
        if self.pseudo_index is None and self.pseudo_H is None and setup.network.operator is None:
            detail = "Without a linear H, method.pseudo_index is required, or else method.pseudo_H."
            raise InputError(detail, field="method.pseudo_index")
        if self.pseudo_H is not None and setup.localization:
            detail = "The rows of method.pseudo_H have no place, so they cannot be localized."
            advice = "Turn localization off, or use method.pseudo_index."
            raise UnsupportedError(f"{detail} {advice}", field="localization")
        self.pseudo_observables(setup.network.size)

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

    def _limited(
        self, obs: Innovations, known: PriorEnsemble, at_hand: Subdomain
    ) -> tuple[Operator, Floats, Covariance]:
        """The pseudo-observables of the columns at hand that the background has, and their climate."""
        columns, size = at_hand.columns, at_hand.size
        there = np.arange(known.size)
        if known.missing is not None:
            there = there[~known.missing[there]]
        if self.pseudo_H is not None:
            h, mean, climate = self.pseudo_observables(size)
            if np.delete(h.observed(size), columns[there]).any():
                detail = "method.pseudo_H reads a value that the background lacks."
                raise InputError(detail, field="method.pseudo_H")
            return Matrix(h.sparse(size)[:, columns]), mean, climate
        if self.pseudo_index is None:
            assert obs.linear is not None
            index = there[~obs.linear.observed(size)[columns[there]]]
            return Picks(index), *self._climate(columns[index], size)
        listed = np.array(self.pseudo_index, np.int64)
        mean, climate = self._climate(listed, size)
        _, found, kept = np.intersect1d(columns[there], listed, True, return_indices=True)
        return Picks(there[found]), mean[kept], climate.rows(kept)

    def _limit_variance(self, block: BlockProblem) -> MethodReport:
        prior, obs, domains = block.prior, block.obs, block.domains
        X, known, positions = prior.X, prior, np.arange(prior.size)
        if isinstance(domains, Local):
            known, positions = domains.with_halo(prior)
        subdomain = domains.subdomain or Subdomain(positions, prior.size)
        h, mean, climate = self._limited(obs, known, subdomain)
        if not len(mean):
            return MethodReport({"limited_directions": 0})
        Y, limit = h(known.X[:, : known.size]), _Limit()
        moved = Y.mean(axis=0)
        departure = mean - (h(known.mean[: known.size]) + moved)
        pseudo = Innovations(mean, departure, Y - moved, climate)

        shift = X.mean(axis=0)
        before = X - shift
        limited = before.copy()
        if isinstance(domains, Local):
            assert isinstance(h, Picks)
            domains = domains.towards(positions[h.index])
        domains.update(limited, pseudo, limit)
        changed = (limited != before).any(axis=0)
        np.copyto(X, limited + shift, where=changed)
        return MethodReport({"limited_directions": max(limit.counts)}, changed=changed)
