"""The one analysis pipeline: apply H, screen, inflate, update, inflate again."""

import math
from dataclasses import dataclass

import numpy as np

from dalib import ensemble
from dalib.ensemble import Prior
from dalib.filters.base import Report
from dalib.localization.geometry import locate
from dalib.localization.index import Neighbourhoods, Sites
from dalib.observations.covariance import Covariance
from dalib.observations.innovations import Innovations
from dalib.observations.network import Network
from dalib.observations.operators import Operator, Picks
from dalib.observations.screening import ObsStatus, screen
from dalib.options import FilterOptions
from dalib.solvers.domains import Domains, Global, Local
from dalib.solvers.rotation import rotated
from dalib.types import Array, Floats, Mask


@dataclass(frozen=True)
class Outcome:
    """An analysis and what was seen on the way. Missing columns have mean and variance 0.

    With `obs_ensemble`, the state's n columns are followed by one for each observation.
    """

    members: Floats
    mean: Floats
    variance: Floats
    prior: Prior  # its X has become `members`
    innovation: Floats  # (p,)
    Y: Floats  # (k, p), inflated
    status: Array
    n_unreached: int
    dfs: float | None
    report: Report


@dataclass(frozen=True)
class _InUse:
    """What follows from the set of observations that passed screening."""

    status: bytes
    used: Mask
    everything: bool
    operator: Operator
    error: Covariance
    domains: Domains


class Pipeline:
    """A filter on one network. Building it checks the combination; `run` does the work.

    With `cycling`, neighbour lists are kept for the next run and `dfs` is not worked out.
    """

    def __init__(
        self, options: FilterOptions, network: Network, threads: int = 1, cycling: bool = False
    ) -> None:
        self.options, self.network, self._threads, self._cycling = (
            options,
            network,
            threads,
            cycling,
        )
        self.size, count = math.prod(network.positions.shape), len(network.error.variance)
        present = {
            "localization": options.localization is not None,
            "correlated_R": network.error.matrix is not None,
            "obs_ensemble": network.operator is None,
        }
        options.method.check({feature for feature, given in present.items() if given})
        # obs_ensemble is analysed as further columns of the state, which makes every H linear.
        self.operator = network.operator or Picks(self.size + np.arange(count))
        self.geometry = options.localization and locate(options.localization, network.positions)
        if self.geometry and network.operator is None:
            self.geometry = self.geometry.with_observed_points()
        self._sites: Sites | None = None
        self._in_use: _InUse | None = None

    def run(
        self,
        members: Array,
        observations: Floats,
        rng: np.random.Generator,
        obs_ensemble: Floats | None = None,
        fill_value: float | None = None,
    ) -> Outcome:
        """Analyse members (k, n), float32 or float64 in C order, which are left as they are."""
        inflation = self.options.inflation
        if obs_ensemble is not None:
            members = np.concatenate([members, obs_ensemble], axis=1)
        prior = ensemble.split(members, fill_value, self._threads)
        if inflation.prior != 1:
            prior.X *= inflation.prior**0.5

        Y, d = self.operator(prior.X), observations - self.operator(prior.mean)
        status = self._screen(prior, Y, d)
        report, unreached = self._update(prior, observations, Y, d, status, rng)
        mean, variance = ensemble.join(prior, inflation.posterior**0.5, self._threads)
        dfs = None if self._cycling else self._dfs(prior.X, mean, variance, status)

        untouched = inflation.unobserved == "keep" or inflation.prior == inflation.posterior == 1
        if unreached is not None and untouched:
            np.copyto(prior.X, members, where=unreached)
            mean[unreached], variance[unreached] = prior.mean[unreached], prior.variance[unreached]
        if self.options.method.rotates:
            prior.X -= mean
            prior.X = rotated(prior.X, rng) + mean
        if prior.missing is not None:
            np.copyto(prior.X, members, where=prior.missing)
        n_unreached = 0 if unreached is None else int(np.count_nonzero(unreached[: self.size]))
        return Outcome(prior.X, mean, variance, prior, d, Y, status, n_unreached, dfs, report)

    def _screen(self, prior: Prior, Y: Floats, d: Floats) -> Array:
        qc, expected = self.options.qc, None
        if qc.outlier_threshold is not None:
            expected = np.einsum("ij,ij->j", Y, Y) / (len(Y) - 1) + self.network.error.variance
        lacking = None if prior.missing is None else self.operator.touches(prior.missing)
        reasons = {
            ObsStatus.EVALUATE_ONLY: self.network.evaluate_only,
            ObsStatus.BACKGROUND_MISSING: lacking,
            ObsStatus.OUTSIDE_DOMAIN: self.operator.empty_rows,
            ObsStatus.MISSING: np.isnan(d),
        }
        return screen(d, expected, qc, reasons)

    def _select(self, status: Array) -> _InUse:
        if self._in_use is not None and self._in_use.status == status.tobytes():
            return self._in_use
        used, operator, error = status == ObsStatus.USED, self.operator, self.network.error
        if error.matrix is not None:
            _ = error.factor  # all of R must be a covariance, also where only blocks of it are used
        if not used.all():
            operator, error = operator.rows(used), error.rows(used)
        domains: Domains = Global(self._threads)
        if self.geometry:
            self._sites = self._sites or Sites.of(self.geometry)
            domains = Local(
                Neighbourhoods(self.geometry, self._sites, used, self._cycling), self._threads
            )
        self._in_use = _InUse(status.tobytes(), used, bool(used.all()), operator, error, domains)
        return self._in_use

    def _update(
        self,
        prior: Prior,
        values: Floats,
        Y: Floats,
        d: Floats,
        status: Array,
        rng: np.random.Generator,
    ) -> tuple[Report, Mask | None]:
        """Run the method. Returns its report and the columns that no observation reached."""
        in_use = self._select(status)
        if not in_use.everything:
            values, Y, d = values[in_use.used], Y.compress(in_use.used, axis=1), d[in_use.used]
        if len(d) == 0:
            return Report(), np.ones(len(prior.mean), np.bool_)
        obs = Innovations(values, d, Y, in_use.error, in_use.operator)
        try:
            with np.errstate(all="ignore"):  # `join` refuses whatever is not finite
                report = self.options.method.update(prior, obs, in_use.domains, rng)
        except np.linalg.LinAlgError:
            raise ensemble.overflow() from None
        if isinstance(in_use.domains, Global):
            return report, None
        heard = in_use.domains.neighbourhoods.heard
        if not heard.all():
            status[np.flatnonzero(in_use.used)[~heard]] = ObsStatus.OUTSIDE_DOMAIN
        return report, in_use.domains.unreached

    def _dfs(self, members: Floats, mean: Floats, variance: Floats, status: Array) -> float | None:
        """trace(R^-1 H P H'), which is trace(H K) where P is the Kalman filter's."""
        if self.options.method.kalman == "mean":
            return None
        in_use = self._select(status)
        if isinstance(in_use.operator, Picks) and in_use.error.matrix is None:
            total = (in_use.operator(variance) / in_use.error.variance).sum()
        else:
            S = in_use.error.whiten(in_use.operator(members) - in_use.operator(mean))
            total = np.square(S).sum() / (len(S) - 1)
        return float(total / self.options.inflation.posterior)
