"""The observations against the inflated background, in the space in which their errors add."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dalib.analysis import observe
from dalib.analysis.blocks import WHOLE
from dalib.analysis.observe import Background, EnsembleBlock, ObservedEnsemble
from dalib.analysis.system import System
from dalib.anamorphosis.transforms import Anamorphosis
from dalib.core.arrays import refuse_where
from dalib.core.errors import UnsupportedError
from dalib.core.types import ALL, Floats, Ints, Mask, Some
from dalib.ensembles.prior import variance_of
from dalib.ensembles.weights import from_logs, rank_histogram
from dalib.inflation.by_variable import AppliedInflation
from dalib.localization.index import Neighbourhoods
from dalib.observations.operators import averaged
from dalib.solvers.domains import Local
from dalib.solvers.draws import column_span

_NOISE_STREAM = np.random.SeedSequence(0, spawn_key=(0xA551, 0x0B5))
_SHARPER = 8  # a power of the weights under which the nearest values count most
_NEARLY_LINEAR = 0.3  # error standard deviations


@dataclass(slots=True)
class Departures:
    """All observations against the background. Under lognormal errors these are logarithms."""

    values: Floats  # (p,)
    d: Floats  # (p,)
    Y: Floats  # (k, p)
    impossible: Mask | None = None  # (k, p): where H of an inflated member has no value
    modulated: Floats | None = None  # H of the modulated perturbations, where the method has such

    def ensemble_variance(self, background: Background) -> Floats:
        """The part of the innovations' variance that the method expects from the ensemble."""
        share = background.system.covariance.ensemble_share
        Y = self.Y if self.modulated is None else self.modulated
        return share * variance_of(Y, background.log_weights)


def observed_anamorphosis(
    background: Background, observed: ObservedEnsemble, rows: Some = ALL
) -> Anamorphosis | None:
    """The anamorphosis of those among some observations that average a transformed variable."""
    system, H = background.system, background.system.network.operator
    if H is None or not system.transforms or system.observing.is_nonlinear:
        return None
    assert observed.members is not None
    known, bounded = ~np.isnan(observed.members[0]), []
    for variable in system.bounded:
        averages = known & variable.averaged_by(H, system.variables.state, system.size)
        bounded.append((variable, np.flatnonzero(averages[rows])))
    covariate = None if background.covariate is None else H(background.covariate)[rows]
    anamorphosis = Anamorphosis(bounded, observed.members[:, rows], covariate)
    return anamorphosis if anamorphosis.maps else None


def logarithm_if_lognormal(background: Background, observed: ObservedEnsemble) -> ObservedEnsemble:
    """H of the members, or under lognormal errors its logarithm."""
    if not background.system.observing.is_lognormal:
        return observed
    assert observed.members is not None
    need = "lognormal errors need it to be positive. Keep it so with anamorphosis 'log'."
    known = observed.members
    if observed.missing is not None:
        known = np.where(observed.missing, np.nan, known)
    refuse_where(known <= 0, known, "H(background)", need)
    return ObservedEnsemble.of(np.log(known), background)


def _near_observations(background: Background, field: Floats) -> Floats:
    system = background.system
    if system.network.operator is not None:
        return averaged(system.network.operator, field)
    sums = np.zeros((len(system.observing.outside), 2))
    for block in background.blocks if system.options.localization else ():
        geometry, factors = system.geometry.of(block.columns), field[block.columns]
        unlimited = replace(geometry, metric=geometry.metric._replace(max_obs=0))
        domains = Local(Neighbourhoods(unlimited), 1)
        sums += domains.gathered(np.column_stack([factors, np.ones(len(factors))]), _SHARPER)
    return np.where(sums[:, 1] > 0, sums[:, 0] / sums[:, 1], field.mean())


def observed_factor(background: Background, adaptive_factor: Floats | None) -> Floats | float:
    """The factor on the observed covariance, where H cannot be applied to the inflated perturbations."""
    if adaptive_factor is not None and adaptive_factor.ndim:
        adaptive_factor = _near_observations(background, adaptive_factor)
    return background.system.inflation.observed_factor(adaptive_factor)


def _modulated(background: Background, inflation: AppliedInflation) -> Floats | None:
    system = background.system
    if (modes := system.covariance.modes) is None:
        return None

    def of(ensemble: EnsembleBlock) -> tuple[Floats]:
        X = background.inflated(ensemble, inflation)
        return (modes.modulated(X, system.geometry.heights(ensemble.block.columns)),)

    return observe.apply_linear(background, of)[0][0]


def operator_arguments(background: Background, inflation: AppliedInflation) -> Floats:
    """(1 + k, p): what obs_operator is applied to, as the mean and the inflated perturbations."""

    def of(ensemble: EnsembleBlock) -> tuple[Floats, Floats]:
        return ensemble.prior.mean, background.inflated(ensemble, inflation)

    return np.vstack(observe.apply_linear(background, of)[0])


def _observed_noise(system: System, seed: int, weights: Floats) -> Floats:
    def noise(columns: Ints) -> Floats:
        zeros = np.zeros((len(weights), len(columns)))
        return system.inflation.add_noise(zeros, seed, weights, columns)

    return system.observing.linear_of(len(weights), noise)


def _inflated_members(
    background: Background, adaptive_factor: Floats | None, ensemble: EnsembleBlock
) -> Floats:
    """A block's members as the method will find them, with any noise that it will add."""
    system, prior = background.system, ensemble.prior
    factor = system.inflation.factor(adaptive_factor, ensemble.block.columns)
    if not system.transforms:
        members = prior.mean + prior.X * factor**0.5
    else:
        anamorphosis, _, prior = ensemble.transformed(background.covariate, system.threads)
        anamorphosis.inverse(members := prior.mean + prior.X * factor**0.5)
    if system.covariance.added is not None:
        members += system.covariance.added.draw(len(members), np.random.default_rng(_NOISE_STREAM))
    return members


def _of_inflated_members(
    background: Background, adaptive_factor: Floats | None, values: Floats, scaled: Floats
) -> Departures:
    """H is applied anew. Where it has no value, the `scaled` observed ensemble stands in."""
    members_of = partial(_inflated_members, background, adaptive_factor)
    members, unknown = observe.measured(background, members_of)
    if background.system.observing.is_lognormal:
        members = np.log(members)
    absent = ~(np.abs(members) < 1e19)
    again = ObservedEnsemble.of(np.where(absent, scaled, members), background)
    impossible = absent & ~(unknown | absent.all(axis=0))
    # With the method's own noise in them, they only serve to judge the innovations.
    counts = impossible.any() and background.system.covariance.added is None
    return Departures(values, values - again.mean, again.Y, impossible if counts else None)


def _refuse_nonlinear(background: Background, Y: Floats, factor: Floats | float) -> None:
    """Scaling obs_ensemble gives H of the inflated members only if the caller's H is linear.

    With more members than values, the ensemble shows whether it is.
    """
    system = background.system
    if system.size >= len(Y) - 1:
        return
    X = background.read(WHOLE).prior.X
    span, Y = column_span(X - X.mean(axis=0)), Y - Y.mean(axis=0)
    nonlinear = (Y - span @ (span.T @ Y)).std(axis=0) / system.observing.error.std
    if (np.abs(factor - factor**0.5) * nonlinear).max(initial=0) > _NEARLY_LINEAR:
        raise UnsupportedError(
            f"The method {system.options.method.name!r} needs H of each inflated member, but "
            "obs_ensemble is of the members as they came, and not linear in them. Inflate the "
            "members before you apply H, or use obs_operator.",
            field="inflation",
        )


def under_inflation(
    background: Background, observed: ObservedEnsemble, values: Floats, inflation: AppliedInflation
) -> Departures:
    """The observed `values` (p,) against the background under this inflation."""
    system, plain = background.system, logarithm_if_lognormal(background, observed)
    if (bias := system.observing.bias) is not None:
        need = "lognormal errors need it to be positive."
        refuse_where(values <= 0, values, "observations", need)
        values = np.log(values) - bias
    adaptive_factor = inflation.adaptive_factor
    varies = system.inflation.varies(adaptive_factor)
    passes_through_H = varies and system.has_linear_H
    factor = 1.0 if passes_through_H else observed_factor(background, adaptive_factor)
    inflates = varies or factor != 1
    if passes_through_H:
        noiseless = replace(inflation, noise_seed=None)
        (Y,), _ = observe.apply_linear(background, lambda x: (background.inflated(x, noiseless),))
    else:
        Y = plain.Y * factor**0.5 if inflates else plain.Y
    if inflation.noise_seed is not None:
        weights = from_logs(background.log_weights, len(Y))
        Y = Y + _observed_noise(system, inflation.noise_seed, weights)

    if system.needs.exact_H and (inflates or system.covariance.added is not None):
        if "obs_ensemble" in system.features:
            _refuse_nonlinear(background, plain.Y, factor)
        elif system.observing.is_nonlinear or system.transforms:
            return _of_inflated_members(background, adaptive_factor, values, plain.mean + Y)
    if inflates and (anamorphosis := observed_anamorphosis(background, observed)):
        assert observed.members is not None
        transformed = ObservedEnsemble.of(anamorphosis.forward(observed.members), background)
        anamorphosis.inverse(members := transformed.mean + transformed.Y * factor**0.5)
        plain = ObservedEnsemble.of(members, background)
        Y = plain.Y
    return Departures(values, values - plain.mean, Y, None, _modulated(background, inflation))


@dataclass(frozen=True)
class Expected:
    """The background at all observations."""

    innovation: Floats  # in the caller's units
    d: Floats  # as in Departures, like the variance
    variance: Floats  # of the background, as the method takes it to be
    rank_histogram: Ints  # of those in use
    partly_missing: int


def expected_of(
    background: Background, observed: ObservedEnsemble, values: Floats, seen: Departures, used: Mask
) -> Expected:
    """What the diagnostics keep of the second pass, so that they need no observed ensemble."""
    system = background.system
    share, added = system.covariance.ensemble_share, system.covariance.added_variance
    Y = seen.Y if share == 1 else seen.Y * share**0.5
    noise = np.sqrt(system.covariance.other_variance)
    ranks = rank_histogram(Y, seen.d, noise, np.flatnonzero(used), background.log_weights)
    outside = system.observing.outside
    unknown = outside if observed.missing is None else outside | observed.missing
    innovation = np.where(unknown, np.nan, values - observed.mean)
    partly_missing = observed.partly_missing if "obs_ensemble" in system.features else 0
    variance = seen.ensemble_variance(background) + added
    return Expected(innovation, seen.d, variance, ranks, partly_missing)
