"""The second pass: screen the observations, learn the inflation, and fix what is assimilated."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dalib.analysis import departures
from dalib.analysis.departures import Departures, Expected
from dalib.analysis.dfs import sums_by_block
from dalib.analysis.observe import Background, ObservedEnsemble
from dalib.analysis.problem import CyclingState
from dalib.analysis.system import System
from dalib.anamorphosis.matching import gaussian_equivalents, run_away
from dalib.anamorphosis.transforms import bounds_table
from dalib.core.errors import NumericalError, quoted
from dalib.core.types import ALL, Array, Floats, Ints, Mask
from dalib.ensembles.prior import PriorEnsemble, blend, variance_of
from dalib.filters.base import BlockProblem, ProbedUpdate, Update
from dalib.filters.enkf import PerturbedObservations
from dalib.filters.serial import steps_of
from dalib.inflation.by_variable import AppliedInflation
from dalib.inflation.options import Adaptive, evidence
from dalib.kernels.inflating import learn_domains, learn_one
from dalib.kernels.serial import Steps
from dalib.localization.modulation import Modes
from dalib.observations.checks import screen
from dalib.observations.checks.base import Evidence, Stage
from dalib.observations.network import Innovations, InUse
from dalib.observations.table import Observations
from dalib.solvers.domains import Local, as_local
from dalib.solvers.sampling_error import NO_CORRECTION

_NAME = "inflation.adaptive"


def first_state(adaptive: Adaptive | None, size: int, last: CyclingState) -> CyclingState:
    """The inflation that came from the `last` cycle, damped and in its full shape."""
    state = CyclingState(error_scales=last.error_scales)
    if adaptive is None:
        return state
    shape = (size,) if adaptive.kind == "field" else ()
    factor = np.full(shape, 1.0 if last.inflation_factor is None else last.inflation_factor)
    if adaptive.damping != 1:
        factor = np.asarray(1 + adaptive.damping * (factor - 1))
    if not adaptive.is_serial:
        return replace(state, inflation_factor=factor)
    std = np.full(shape, adaptive.std if last.inflation_std is None else last.inflation_std)
    factor = np.asarray(np.clip(factor, adaptive.lower, adaptive.upper))
    return replace(state, inflation_factor=factor, inflation_std=std)


def _at_once(
    background: Background, adaptive: Adaptive, terms: Floats, in_use: InUse, factor: Floats
) -> Floats:
    if adaptive.kind == "scalar":
        return np.asarray(adaptive.learn(factor, terms.sum(axis=0)))
    adaptive_factor = np.empty(len(factor))
    for block in background.blocks:
        near, domains = background.system.domains.of_state(in_use, block)
        assert isinstance(domains, Local)
        sums = domains.sums(terms if near is None else terms[near])
        adaptive_factor[block.columns] = adaptive.learn(factor[block.columns], sums)
    return adaptive_factor


def learn(
    background: Background,
    seen: Departures,
    in_use: InUse,
    before: CyclingState,
    inflation: AppliedInflation,
) -> CyclingState:
    """The state after these observations, from that `before` them."""
    system, used, factor = background.system, in_use.used, before.inflation_factor
    adaptive, distribution = system.options.inflation.adaptive, system.options.obs_error
    assert adaptive is not None and factor is not None
    d, other = seen.d[used], system.covariance.other_variance[used]
    variance = seen.ensemble_variance(background)[used]
    if before.inflation_std is None:
        terms = evidence(d, variance, other, distribution)
        adaptive_factor = _at_once(background, adaptive, terms, in_use, factor)
        return replace(before, inflation_factor=adaptive_factor)

    d, ratio, rule = d / np.sqrt(other), variance / other, adaptive.rule(len(seen.Y))
    terms = np.column_stack([(1 + ratio) * distribution.surprise(d, ratio), ratio])
    if adaptive.kind == "scalar":
        mean, std = learn_one(rule, terms, float(factor), float(before.inflation_std))
        return replace(before, inflation_factor=np.array(mean), inflation_std=np.array(std))
    S = seen.Y[:, used] * np.sqrt(system.covariance.ensemble_share / other)
    among = as_local(system.domains.among_observations(in_use, S), len(d), len(d), _NAME)
    steps = steps_of(S, d, NO_CORRECTION, among)
    state = np.array([factor, before.inflation_std])
    for ensemble in background:
        near, domains = system.domains.of_state(in_use, ensemble.block)
        rows, columns = ALL if near is None else near, ensemble.block.columns
        if near is None or len(near):
            X, of_block = background.inflated(ensemble, inflation), state[:, columns].copy("C")
            domains = system.domains.by_correlation(domains, X, S[:, rows])
            nearby = Steps(*(values[rows] for values in steps))
            domains = as_local(domains, X.shape[1], len(nearby.d), _NAME)
            domains.by_lists(learn_domains, rule, terms[rows], X, nearby, of_block)
            state[:, columns] = of_block
    return replace(before, inflation_factor=state[0], inflation_std=state[1])


_NOT_LEARNT = (
    "The method's gain does not depend on the ensemble, so inflation.adaptive learns nothing."
)
_CONTRADICTORY = (
    "For their errors, they contradict each other or the ensemble. Check those errors, or lower "
    "qc.outlier_threshold. An 'empirical' map of few members is jagged: give it a climate, or use "
    "'log' or 'logit'."
)
_OVERSHOT = (
    "They are so accurate that this method, which tapers covariances, ends far further from them "
    "than the background is. Use 'letkf', or check their errors."
)


@dataclass(slots=True)
class Decision:
    """All that the update of a block needs beside its members. Nothing changes it once it is made."""

    status: Array
    obs: Innovations  # those in use
    inflation: AppliedInflation
    cycling_state: CyclingState  # for the next cycle, without the weights that the update leaves
    warnings: dict[str, str]
    modes: Modes | None  # of the vertical taper, for a method that modulates
    update: Update | None = None  # unless the method has nothing to do
    covariate: Floats | None = None  # (n,), for a conditional anamorphosis
    obs_ensemble: PriorEnsemble | None = None  # as Departures has it, where that is analysed too
    expected: Expected | None = None  # except in an experiment
    members_Y: Floats | None = None  # H X, where a static ensemble analyses each member alone
    moderated_std: Floats | None = None  # of those in use, under qc.k_factor


def screen_innovations(
    background: Background, observations: Observations, observed: ObservedEnsemble, seen: Departures
) -> None:
    """Run the checks on the innovations."""
    system, variance = background.system, seen.ensemble_variance
    evidence = Evidence(
        system.options.qc,
        innovation=seen.d,
        expected_variance=lambda: variance(background) + system.covariance.other_variance,
        outside=system.observing.outside,
        background_missing=observed.missing,
        out_of_reach=system.unreachable,
    )
    screen(Stage.INNOVATIONS, observations, evidence)


def _augmented(system: System, seen: Departures, obs: Innovations, used: Mask) -> Innovations:
    """With the observed perturbations that the method takes its gain from."""
    if seen.modulated is not None:
        return replace(obs, Y=seen.modulated.compress(used, axis=1))
    if system.covariance.static is None:
        return obs
    covariance, static = system.covariance, system.covariance.static.observed.compress(used, axis=1)
    Y, _ = blend(obs.Y, static, covariance.ensemble_share, covariance.static_share)
    return replace(obs, Y=Y)


def _innovations(system: System, seen: Departures, in_use: InUse) -> Innovations:
    """The observations in use, with all that a method may want to know of H."""
    values, d, Y, impossible, used = seen.values, seen.d, seen.Y, seen.impossible, in_use.used
    if in_use.count < len(used):
        values, d, Y = values[used], d[used], Y.compress(used, axis=1)
        impossible = None if impossible is None else impossible[:, used]
    obs = Innovations(values, d, Y, in_use.error, system.options.obs_error, impossible)
    obs.added = system.covariance.added
    obs.linear, obs.function = in_use.linear, system.options.obs_operator
    if not (system.transforms or "obs_ensemble" in system.features):
        obs.observe = lambda states: system.observing(states).compress(used, axis=1)
    H, labels = system.network.operator, system.variables.state
    if H is not None and system.needs.bounds and system.bounded and system.has_linear_H:
        # A variable's bounds hold for its values and their averages, and for no other H.
        averages = [(part, part.averaged_by(H, labels, system.size)) for part in system.bounded]
        obs.bounds = bounds_table(averages, len(used))[:, used]
    return obs


def _unsettled(system: System, rows: Ints, values: Floats, cause: str) -> NumericalError:
    variables, example = system.variables, f"{values[0]:.6g}"
    if variables.obs is not None and (label := variables.obs[rows[0]]) >= 0:
        example += f" of {quoted(variables.names[label])}"
    where = f"at {len(rows)} of the observations, such as the value {example}"
    detail = f"Under anamorphosis, the analysis does not settle {where}. {cause}"
    return NumericalError(detail, field="anamorphosis", code="anamorphosis_unsettled")


def _increment(system: System, obs: Innovations, among: Local) -> Floats:
    """The method's own increment (p,) of the mean at the observations."""
    rng, variance = np.random.default_rng(0), variance_of(obs.Y, None)
    prior = PriorEnsemble(obs.Y.copy(), obs.values - obs.d, variance, None)
    update = system.options.method.prepare(obs, lambda: among, rng)
    update.update(BlockProblem(prior, obs, among, rng))
    return prior.X.mean(axis=0)


def _transform(
    background: Background, observed: ObservedEnsemble, decision: Decision, in_use: InUse
) -> None:
    """Observations of transformed values go with them, for a method that regresses on them."""
    rows, adaptive = np.flatnonzero(in_use.used), decision.inflation.adaptive_factor
    anamorphosis = departures.observed_anamorphosis(background, observed, rows)
    if anamorphosis is None:
        return
    assert observed.members is not None
    transformed = ObservedEnsemble.of(anamorphosis.forward(observed.members[:, rows]), background)
    factor = np.broadcast_to(departures.observed_factor(background, adaptive), len(in_use.used))
    real = replace(decision.obs, Y=transformed.Y * factor[rows] ** 0.5)
    system, mean = background.system, transformed.mean
    among = system.domains.among_observations(in_use, real.Y)
    decision.obs, unsettled = gaussian_equivalents(anamorphosis, real, mean, among)
    if unsettled.any():
        raise _unsettled(system, rows[unsettled], real.values[unsettled], _CONTRADICTORY)
    # They were fitted under a tapered R. A tapered covariance can make something else of them.
    if system.needs.among_observations and isinstance(among, Local):
        analysed = mean + _increment(system, decision.obs, among)
        if (missed := run_away(anamorphosis, real, mean, analysed)).any():
            raise _unsettled(system, rows[missed], real.values[missed], _OVERSHOT)


def _prepared(system: System, in_use: InUse, obs: Innovations, rng: np.random.Generator) -> Update:
    among = partial(system.domains.among_observations, in_use, obs.Y)
    update = system.options.method.prepare(obs, among, rng)
    if isinstance(update, ProbedUpdate) and sums_by_block(system, update):
        update.probes = update.find_probes(obs, among())
    return update


def decide(
    background: Background,
    observed: ObservedEnsemble,
    observations: Observations,
    cycling_state: CyclingState,
    rng: np.random.Generator,
    perturbations: Floats | None = None,
) -> Decision:
    """Leave each observation's outcome in its table, and return what the blocks need.

    Members are read again only where H of the inflated ones does not follow from `observed`.
    `perturbations` (k, p) are the caller's noise on the observations, for the stochastic EnKF.
    """
    system, values = background.system, observations.value
    cycling_state = first_state(system.options.inflation.adaptive, system.size, cycling_state)
    noise_seed = int(rng.integers(2**52)) if "additive" in system.features else None
    inflation = AppliedInflation(cycling_state.inflation_factor, noise_seed)
    seen = departures.under_inflation(background, observed, values, inflation)
    screen_innovations(background, observations, observed, seen)
    in_use = system.observing.in_use(status := observations.status)
    scales = cycling_state.error_scales
    waits = scales is not None and scales.are_new(system.variables, in_use.used)
    if inflation.adaptive_factor is not None and in_use.count and not waits:
        cycling_state = learn(background, seen, in_use, cycling_state, inflation)
        if cycling_state.inflation_std is None:  # the other schemes' factor is for the next cycle
            inflation = replace(inflation, adaptive_factor=cycling_state.inflation_factor)
            seen = departures.under_inflation(background, observed, values, inflation)

    covariance, obs = system.covariance, _innovations(system, seen, in_use)
    if system.needs.evaluates_H and obs.function is not None:
        obs.arguments = departures.operator_arguments(background, inflation)[:, in_use.used]
    if scales is not None and in_use.count:
        among = system.domains.among_observations(in_use, obs.Y)
        with_gain = _augmented(system, seen, obs, in_use.used)
        scales = scales.learnt(with_gain, among, system.variables, in_use.used)
        cycling_state = replace(cycling_state, error_scales=scales)
    decision = Decision(status, obs, inflation, cycling_state, {}, covariance.modes)
    if K := system.options.qc.k_factor:  # only now, as what is learnt must see the stated errors
        variance = seen.ensemble_variance(background) + covariance.added_variance
        decision.obs = obs.moderated(variance[in_use.used], K)
        decision.moderated_std = decision.obs.error.std
    if inflation.adaptive_factor is not None and not covariance.ensemble_share:
        decision.warnings["inflation_not_learnt"] = _NOT_LEARNT
    if system.transforms:
        decision.covariate = background.covariate
        if not system.needs.exact_H:
            _transform(background, observed, decision, in_use)
    if covariance.static and not covariance.ensemble_share:
        decision.members_Y = decision.obs.Y
    decision.obs = _augmented(system, seen, decision.obs, in_use.used)

    if in_use.count and perturbations is not None:
        decision.update = PerturbedObservations(in_use.error.whiten(perturbations[:, in_use.used]))
    elif in_use.count or not system.needs.observations:
        decision.update = _prepared(system, in_use, decision.obs, rng)
    if system.analyses_obs_ensemble:
        mean = departures.logarithm_if_lognormal(background, observed).mean
        decision.obs_ensemble = PriorEnsemble(seen.Y, mean, np.zeros(len(mean)), observed.missing)
    if not system.in_experiment:
        decision.expected = departures.expected_of(background, observed, values, seen, in_use.used)
    return decision
