"""Check a run, and start its assimilation: the filter's model, the analysis system, the members."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dalib.analysis.options import FilterOptions
from dalib.analysis.system import System
from dalib.core.covariance import Covariance, as_covariance
from dalib.core.errors import InputError, UnsupportedError, unknown_name
from dalib.core.layout import Layout
from dalib.core.types import Floats, Ints
from dalib.experiments.twin.ensemble import EnsembleAssimilation
from dalib.experiments.twin.observing import Targeting
from dalib.experiments.twin.options import Estimated, Run
from dalib.experiments.twin.scheme import Assimilation, Scheme, SchemeInputs
from dalib.experiments.twin.smoothers import IEnKS
from dalib.experiments.twin.tuning import TunedFilter
from dalib.filters.base import Method, refuse_features
from dalib.filters.vlkf import VLKF
from dalib.inflation.options import Inflation, OwnInflation
from dalib.localization.geometry import Localization, Positions, Variables
from dalib.models import AnyModel, read_model
from dalib.models.base import Differentiable, Model
from dalib.observations.network import Network, Static
from dalib.observations.operators import Picks
from dalib.solvers.gain import refuse_large

_STATIC_SIZE = 100


class Estimating(Model):
    """Each member runs the inner model with its own values of some options, which end its state."""

    inner: AnyModel
    wanted: dict[str, Estimated]

    @property
    def state_size(self) -> int:
        return self.inner.state_size + len(self.wanted)

    def with_first_guesses(self, states: Floats, rng: np.random.Generator) -> Floats:
        draws = rng.standard_normal((len(states), len(self.wanted)))
        draws = (draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1)
        means = [option.guess(self.inner, name) for name, option in self.wanted.items()]
        return np.hstack([states, means + draws * [option.std for option in self.wanted.values()]])

    def with_floors(self, inflation: Inflation) -> Inflation:
        """A floor that the filter states itself stands."""
        variables = dict(inflation.variables)
        for name, option in self.wanted.items():
            stated = variables.get(name, OwnInflation())
            floor = option.std / 10 if option.min_spread is None else option.min_spread
            variables[name] = stated.model_copy(update={"min_spread": stated.min_spread or floor})
        return inflation.model_copy(update={"variables": variables})

    def _each(self, states: Floats) -> Iterator[tuple[Model, Floats]]:
        n, options = self.inner.state_size, self.inner.model_dump()
        for state in states:
            values = dict(zip(self.wanted, state[n:].tolist(), strict=True))
            yield read_model(options | values, "estimate"), state[None, :n]

    def _with_options(self, advanced: list[Floats], states: Floats) -> Floats:
        return np.hstack([np.concatenate(advanced), states[:, self.inner.state_size :]])

    def step(self, states: Floats, steps: int) -> Floats:
        return self._with_options([model.step(x, steps) for model, x in self._each(states)], states)

    def advance(self, states: Floats, steps: int, rng: np.random.Generator) -> Floats:
        advanced = [model.advance(x, steps, rng) for model, x in self._each(states)]
        return self._with_options(advanced, states)

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        positions, local = self.inner.positions(localization)
        names, labels = positions.variables.names or ("state",), positions.variables.state
        labels = np.zeros(self.inner.state_size, np.int64) if labels is None else labels
        labels = np.append(labels, len(names) + np.arange(len(self.wanted)))
        points, variables = positions.state, Variables((*names, *self.wanted), labels)
        if local is not None:
            if points is None and len(positions.shape) > 1:
                cause = "To localize beside estimated options"
                detail = f"{cause}, {self.name!r} must give coordinates."
                raise UnsupportedError(detail, field="estimate")
            everywhere = (*local.global_variables, *self.wanted)
            local = local.model_copy(update={"global_variables": everywhere})
        if points is not None:
            points = np.pad(points[:], ((0, len(self.wanted)), (0, 0)))
        return Positions((self.state_size,), points, variables=variables), local


def forecast_model(run: Run) -> Model:
    model = read_model(run.model.model_dump() | run.forecast_model, "forecast_model")
    if len({(type(m), m.state_size, m.dt) for m in (model, run.model)}) > 1:
        detail = "forecast_model cannot change the model's name, size or dt."
        raise InputError(detail, field="forecast_model")
    return model


def with_estimated(inner: Model, wanted: dict[str, Estimated]) -> Model:
    if not wanted:
        return inner
    fields = type(inner).model_fields
    real = (n for n, x in inner if isinstance(x, float) or fields[n].annotation == int | float)
    known = [name for name in real if name not in Model.model_fields]
    for name in wanted.keys() - set(known):
        detail = f"estimate: {unknown_name('real-valued option of the model', name, known)}"
        raise InputError(detail, field="estimate", code="unknown_name")
    if not inner.autonomous:
        detail = f"The members of {inner.name!r} cannot each have options of their own."
        raise UnsupportedError(detail, field="estimate")
    return Estimating(name=inner.name, dt=inner.dt, inner=inner, wanted=wanted)


def _supplied(what: str, model: Model, measured: bool) -> Any:
    """What the model gives a method. Unless `measured`, only something of the right shape."""
    n = model.state_size
    if what == "noise":
        if (noise := model.noise) is None:
            detail = "This method needs the model's noise. Set forecast_model.noise_variance."
            raise InputError(detail, field="method.Q")
        return (noise.variance if noise.matrix is None else noise.matrix).tolist()
    if what in ("covariance", "samples"):
        refuse_large("with a climate's covariance", n, "values of a member")
    if not measured:
        return np.zeros((50 * n + 1, n)).tolist() if what == "samples" and n <= 100 else 1.0
    climate = model.climate()
    if what == "covariance":  # a trace of the diagonal keeps it regular with few samples
        return (np.cov(climate.samples.T) + 1e-6 * np.diag(climate.variance)).tolist()
    return getattr(climate, what).tolist()


def _completed(method: Any, names: Iterable[tuple[str, str]], model: Model, measured: bool) -> Any:
    """The method with the options that it lacks and the model has. Each pair names the two."""
    absent = ((option, what) for option, what in names if getattr(method, option) is None)
    supplied = {option: _supplied(what, model, measured) for option, what in absent}
    return method.model_copy(update=supplied)


def _static(run: Run, model: Model, index: Ints | None, measured: bool) -> Static | None:
    """States from all over the model's climate. `index` is given where H is not the pipeline's."""
    assert isinstance(run.method, Method)
    if not run.method.covariance.static_share:
        if run.static_size:
            raise UnsupportedError("static_size is for the method 'enoi'.", field="static_size")
        return None
    samples = model.climate().samples if measured else np.zeros((2, model.state_size))
    count = min(run.static_size or _STATIC_SIZE, len(samples))
    if measured and run.static_size and count < run.static_size:
        detail = f"static_size is {run.static_size}, but the model's climate has {count} states."
        raise InputError(detail, field="static_size")
    members = samples[np.arange(count) * len(samples) // count]
    observed = None if index is None else members[:, index]
    return Static(members, Layout.of(members, 0), None, observed)


def _misinformed(method: Method, share: float, rng: np.random.Generator) -> Method:
    names = "climate_mean", "climate_variance"
    if not hasattr(method, names[0]):
        detail = f"The method {method.name!r} has no climate for climate_error to change."
        raise UnsupportedError(detail, field="climate_error")
    factors = zip(names, 1 + rng.uniform(-share, share, 2), strict=True)
    wrong = {name: np.multiply(getattr(method, name), factor).tolist() for name, factor in factors}
    return method.model_copy(update=wrong)


def build_filter(
    run: Run, model: Model, threads: int, rng: np.random.Generator | None
) -> TunedFilter:
    """The filter for one window. With no `rng` no climate is measured: it is only fit to be checked."""
    stations, measured, inflation = run.network.index, rng is not None, run.inflation
    method, times = run.method, 1 if run.window.use == "ignore" else run.window.times
    assert isinstance(method, Method)
    if isinstance(model, Estimating):
        inflation = model.with_floors(inflation)
        if method.needs.from_model or method.covariance.static_share:
            detail = f"The method {method.name!r} draws on the model's climate or noise, which options lack."
            raise UnsupportedError(detail, field="estimate")
    method = _completed(method, method.needs.from_model, model, measured)
    if run.climate_error:
        method = _misinformed(method, run.climate_error, rng or np.random.default_rng(0))
    positions, localization = model.positions(run.localization)
    index, operator = np.tile(stations, times), run.obs_operator or run.observations.operator
    if (
        times > 1
        and isinstance(method, VLKF)
        and method.pseudo_index is None
        and not method.pseudo_H
    ):
        unobserved = np.setdiff1d(np.arange(model.state_size), index)
        method = method.model_copy(update={"pseudo_index": unobserved.tolist()})
    if times > 1 and run.observations.targeting:
        detail = "observations.targeting chooses for one time, so not for a window."
        raise UnsupportedError(detail, field="window")

    if (variables := positions.variables).state is not None:
        variables = replace(variables, obs=variables.state[index])
    steps = np.repeat(np.arange(1.0 - times, 1), len(stations)) * run.observations.every_steps
    positions = replace(positions, obs_index=index, obs_time=steps * model.dt, variables=variables)
    options = {name: getattr(run, name) for name in FilterOptions.model_fields}
    options |= {"method": method, "inflation": inflation, "localization": localization}
    options["obs_operator"] = operator if times == 1 else None
    static = _static(run, model, None if times == 1 else index, measured)
    if static and operator:
        refuse_features(method, {"nonlinear_H"})
    H, R = Picks(index) if times == 1 else None, Covariance(np.tile(run.assumed_variances, times))
    network = Network(H, R, positions, static=static)
    return TunedFilter(FilterOptions.model_construct(**options), network, threads)


def _refuse_unusable(run: Run, factors: Sequence[str], unusable: dict[str, bool]) -> None:
    """Refuse what a method outside the pipeline would ignore. It takes these `factors` of inflation."""
    default, names = FilterOptions(), FilterOptions.model_fields
    given = {name: getattr(run, name) != getattr(default, name) for name in names}
    other_inflation = run.inflation.model_copy(update=dict.fromkeys(factors, 1.0))
    given |= {
        "method": False,
        "inflation": other_inflation != default.inflation,
        "observations.targeting": run.observations.targeting is not None,
        "observations.moving": run.observations.moving,
        "window.use": run.window.use in ("fgat", "3d"),
    }
    for name in ("estimate", "static_size", "climate_error", "incremental_update", "impacts"):
        given[name] = bool(getattr(run, name))
    for name in (name for name, holds in (given | unusable).items() if holds):
        detail = f"The method {run.method.name!r} cannot use {name} as it is set."
        raise UnsupportedError(detail, field=name)


def _check_smoother(run: Run, model: Model) -> None:
    refuse_large(run.method.name, run.ensemble_size, "members")
    unusable = {
        "obs_operator": False,
        "window.times": run.window.times > 1 and run.window.use != "ignore",
        "forecast_model.noise_variance": model.noise is not None,
        "model": not model.autonomous,
    }
    _refuse_unusable(run, ["prior", "posterior"], unusable)


def _check_scheme(run: Run, scheme: Scheme, model: Model) -> None:
    if scheme.forecasts and not (scheme.is_bayesian or isinstance(model, Differentiable)):
        detail = f"{scheme.name!r} needs a derivative, which {model.name!r} does not have."
        raise UnsupportedError(detail, field="method")
    refuse_large(scheme.name, model.state_size, "values of the state")
    scheme.check(model)
    unusable = {
        "observations.operator": run.observations.operator is not None and not scheme.is_bayesian,
        "forecast_model.noise_variance": scheme.name == "aus" and model.noise is not None,
        "window.times": not scheme.forecasts and run.window.times > 1 and run.window.use == "4d",
        "largest_variance": run.largest_variance and not scheme.is_bayesian,
        "model": not model.autonomous,
    }
    _refuse_unusable(run, [] if scheme.is_bayesian else ["prior"], unusable)
    if scheme.is_bayesian or getattr(scheme, "constraint", "") == "weak":
        _supplied("noise", model, measured=False)
    if (B := getattr(scheme, "B", None)) is not None:
        as_covariance(B, "method.B", model.state_size)


def _check_impacts(run: Run, model: Model, system: System) -> None:
    """They take the gain from the analysis spread, and forecast from a state alone."""
    method, local = system.options.method, system.options.localization
    is_kalman = system.has_linear_H and "robust_errors" not in system.features
    is_widened = system.options.inflation.posterior != 1 or "relaxation" in system.features
    causes = {
        f"the method {method.name!r}": method.kalman != "exact",
        f"the model {model.name!r}": not model.autonomous,
        "estimate": bool(run.estimate),
        "a window": "obs_ensemble" in system.features,
        "a nonlinear H, anamorphosis or other than Gaussian errors": not is_kalman,
        "inflation after the update": is_widened or system.options.inflation.capped,
        "localization by correlation": local and local.correlation_threshold is not None,
    }
    for cause in (cause for cause, holds in causes.items() if holds):
        raise UnsupportedError(f"impacts cannot be found with {cause}.", field="impacts")


def _check_targeting(targeting: Targeting, model: Model) -> None:
    if targeting.strategy.endswith("vectors") and not model.autonomous:
        detail = f"{targeting.strategy} need runs from any state, which {model.name!r} cannot make."
        raise UnsupportedError(detail, field="observations.targeting")
    if targeting.strategy == "singular_vectors":
        refuse_large(targeting.strategy, model.state_size, "values of the state")


def _check_increments(run: Run, steps: int, method: Method) -> None:
    if steps > (most := run.cycle_steps):
        detail = f"incremental_update.steps is {steps}, but a cycle has {most} model steps."
        raise InputError(detail, field="incremental_update.steps")
    if run.lag or method.needs.rotation or "weights" in method.features:
        detail = f"With these options, {method.name!r} mixes or revises its members: they have no increments."
        raise UnsupportedError(detail, field="incremental_update")


def check_run(run: Run) -> None:
    model = forecast_model(run)
    model.check_available()
    is_static = isinstance(run.method, Method) and run.method.needs.members == 1
    if run.ensemble_size == 1 and (not is_static or run.estimate or run.largest_variance):
        detail = f"With these options, {run.method.name!r} needs an ensemble_size of 2 or more."
        raise InputError(detail, field="ensemble_size")
    if run.skipped >= run.cycles:
        detail = f"burn_in is {run.skipped}, which leaves none of {run.cycles} cycles."
        raise InputError(detail, field="burn_in")
    for name, (first, stop) in run.periods.items():
        if not first < min(stop, run.cycles):
            detail = f"The period {name!r} holds none of the {run.cycles} cycles."
            raise InputError(detail, field="periods")
    if run.leads and not model.autonomous:
        detail = f"{model.name!r} gives forecast errors at one cycle only."
        raise UnsupportedError(detail, field="forecast.leads")
    observed = run.network.index
    if run.largest_variance and len(np.unique(observed)) == model.state_size:
        detail = "largest_variance needs values that are not observed."
        raise InputError(detail, field="largest_variance")
    if isinstance(run.method, IEnKS):
        _check_smoother(run, model)
    elif isinstance(run.method, Scheme):
        _check_scheme(run, run.method, model)
    else:
        model = with_estimated(model, run.estimate)
        system = build_filter(run, model, 1, None).system
        if run.observations.targeting:
            _check_targeting(run.observations.targeting, model)
        if run.impacts:
            _check_impacts(run, model, system)
        if run.incremental_update:
            _check_increments(run, run.incremental_update.steps, system.options.method)


def _first_members(run: Run, model: Model, truth: Floats, rng: np.random.Generator) -> Floats:
    if isinstance(model, Estimating):
        return model.with_first_guesses(_first_members(run, model.inner, truth, rng), rng)
    if run.initial_std == "climate":
        return model.settled_states(run.ensemble_size, rng)
    return truth + run.initial_std * rng.standard_normal((run.ensemble_size, model.state_size))


def start(
    run: Run, model: Model, truth: Floats, threads: int, rngs: Sequence[np.random.Generator]
) -> Assimilation:
    """Begin to cycle. `rngs` are the streams of a repeat."""
    members, scheme = _first_members(run, model, truth, rngs[2]), run.method
    if not isinstance(scheme, Scheme):
        tuned = build_filter(run, model, threads, rngs[4])
        return EnsembleAssimilation(run, model.start(members), tuned, rngs[3:5])
    std = np.sqrt(model.climate().variance) if run.initial_std == "climate" else run.initial_std
    inputs = SchemeInputs(
        model,
        steps=run.observations.every_steps,
        index=run.network.index,
        variance=run.assumed_variances,
        use_all=run.window.use == "4d",
        inflation=run.inflation.prior,
        members=members,
        std=np.full(model.state_size, std),
        posterior_inflation=run.inflation.posterior,
        operator=run.assumed_operator,
    )
    return _completed(scheme, scheme.from_model, model, measured=True).start(inputs, rngs[4])
