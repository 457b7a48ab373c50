"""The one analysis pipeline.

Apply H, transform, inflate, screen, update, relax, inflate again, transform back.
"""

from dataclasses import dataclass, field

import numpy as np

from dalib.analysis.inputs.carried import Carried
from dalib.analysis.options import FilterOptions
from dalib.analysis.setup import InUse, Setup
from dalib.analysis.spaces import Spaces
from dalib.core.types import Array, Floats, Mask
from dalib.ensembles import prior as ensemble
from dalib.ensembles.prior import Prior
from dalib.filters.base import Report
from dalib.observations.innovations import Innovations
from dalib.observations.network import Network
from dalib.observations.operators import Picks
from dalib.observations.screening import ObsStatus, screen
from dalib.solvers.domains import Local
from dalib.solvers.rotation import rotated


@dataclass
class Outcome:
    """An analysis and what was seen on the way. Missing columns have mean and variance 0.

    Where H(state) is analysed as part of the state, n columns are followed by one per observation.
    """

    members: Floats
    mean: Floats
    variance: Floats
    background: Prior  # its X is spent
    seen: (
        Innovations  # of all observations, with the inflated background, where errors are additive
    )
    status: Array
    unreached: Mask | None
    carried: Carried
    report: Report = field(default_factory=Report)
    dfs: float | None = None


class Pipeline:
    """A filter on one network. Building it checks the combination; `run` does the work.

    With `cycling`, neighbour lists are kept for the next run and `dfs` is not worked out.
    """

    def __init__(
        self, options: FilterOptions, network: Network, threads: int = 1, cycling: bool = False
    ) -> None:
        self.options, self.network = options, network
        self._threads, self._cycling = threads, cycling
        self.setup = Setup(options, network, threads, cycling)

    def run(
        self,
        members: Array,
        observations: Floats,
        rng: np.random.Generator,
        obs_ensemble: Floats | None = None,
        carried: Carried | None = None,
        fill_value: float | None = None,
    ) -> Outcome:
        """Analyse members (k, n), float32 or float64 in C order, which are left as they are."""
        inflation, method, threads = self.options.inflation, self.options.method, self._threads
        carried = carried or Carried()
        spaces = Spaces(self.setup, members, obs_ensemble, carried.log_weights, fill_value, threads)
        prior, factor = spaces.prior, self._inflate(spaces.prior, carried, rng)
        obs, seen = spaces.innovations(observations, factor)
        status = self._screen(prior, seen)
        in_use = self.setup.in_use(status)

        if inflation.adaptive is not None and in_use.count:
            learnt = inflation.adaptive.learn(
                factor / inflation.prior, in_use.of(obs), in_use.domains
            )
            prior.X *= np.sqrt(learnt * inflation.prior / factor)
            factor = learnt * inflation.prior
            obs, seen = spaces.innovations(observations, factor)
        before = prior.X.copy() if inflation.relaxes else None
        report, unreached = self._update(prior, in_use.of(obs), in_use, status, rng)
        log_weights = report.log_weights if in_use.count else carried.log_weights

        # dfs belongs to the update alone. Without relaxation, the variance from `join` gives it.
        wants_dfs = (
            not self._cycling
            and method.kalman in ("exact", "sampling", "near")
            and log_weights is None
        )
        cheaply = before is None and isinstance(obs.operator, Picks) and obs.error.matrix is None
        dfs = _dfs(prior.X, in_use.of(obs)) if wants_dfs and not cheaply else None
        if before is not None:
            inflation.relax(prior.X, before)
        mean, variance = ensemble.join(prior, inflation.posterior**0.5, log_weights, threads)
        if wants_dfs and cheaply:
            dfs = float(
                (obs.operator(variance) / obs.error.variance)[in_use.used].sum()
                / inflation.posterior
            )

        spared = unreached if inflation.spares_unobserved else None
        if method.rotates:
            if spared is not None:
                np.copyto(prior.X, spaces.working, where=spared & spaces.valid)
                mean[spared], variance[spared], spared = (
                    prior.mean[spared],
                    prior.variance[spared],
                    None,
                )
            prior.X = rotated(prior.X - mean, rng) + mean
        mean, variance = spaces.finish(prior.X, mean, variance, spared, log_weights, report)
        kept = None if inflation.adaptive is None else np.asarray(factor / inflation.prior)
        carried = Carried(log_weights, kept)
        return Outcome(
            prior.X,
            mean,
            variance,
            spaces.background,
            seen,
            status,
            unreached,
            carried,
            report,
            dfs,
        )

    def _inflate(self, prior: Prior, carried: Carried, rng: np.random.Generator) -> Floats | float:
        """Inflate the background in place. Returns the factor on its covariance."""
        inflation = self.options.inflation
        factor: Floats | float = inflation.prior
        if inflation.adaptive is not None:
            shape = (self.setup.size,) if inflation.adaptive.kind == "field" else ()
            factor = factor * np.full(
                shape, 1.0 if carried.inflation_factor is None else carried.inflation_factor
            )
        if inflation.adaptive is not None or factor != 1:
            prior.X *= factor**0.5
        if self.setup.additive_std is not None:
            noise = rng.standard_normal(prior.X.shape) * self.setup.additive_std
            noise -= noise.mean(axis=0)
            prior.X += noise if prior.missing is None else noise * ~prior.missing
        return factor

    def _screen(self, prior: Prior, seen: Innovations) -> Array:
        qc, expected = self.options.qc, None
        if qc.outlier_threshold is not None:
            expected = ensemble.variance_of(seen.Y, prior.log_weights) + seen.error.variance
        reasons = {
            ObsStatus.EVALUATE_ONLY: self.network.evaluate_only,
            ObsStatus.BACKGROUND_MISSING: None
            if prior.missing is None
            else seen.operator.touches(prior.missing),
            ObsStatus.OUTSIDE_DOMAIN: self.setup.outside,
            ObsStatus.MISSING: np.isnan(seen.values),
        }
        return screen(seen.d, expected, qc, reasons)

    def _update(
        self, prior: Prior, obs: Innovations, in_use: InUse, status: Array, rng: np.random.Generator
    ) -> tuple[Report, Mask | None]:
        """Run the method. Returns its report and the columns that no observation reached."""
        if not in_use.count:
            return Report(), np.ones(len(prior.mean), np.bool_)
        try:
            report = self.options.method.update(prior, obs, in_use.domains, rng)
        except np.linalg.LinAlgError:
            raise ensemble.overflow() from None
        if not isinstance(in_use.domains, Local):
            return report, None
        heard, unreached = in_use.domains.neighbourhoods.heard, in_use.domains.unreached
        if not heard.all():
            status[np.flatnonzero(in_use.used)[~heard]] = ObsStatus.OUTSIDE_DOMAIN
        return (
            report,
            unreached
            if unreached is None or report.changed is None
            else unreached & ~report.changed,
        )


def _dfs(X: Floats, obs: Innovations) -> float:
    """trace(R^-1 H P H'), which is trace(H K) where P is the Kalman filter's."""
    return float(obs.error.whiten(obs.operator(X)).var(axis=0, ddof=1).sum())
