"""Check a run, and start its assimilation."""

from collections.abc import Sequence

import numpy as np

from dalib.analysis.options import FilterOptions
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.numbers import as_covariance
from dalib.core.types import Floats
from dalib.experiments.twin.building import build_system, supplied
from dalib.experiments.twin.ensemble import EnsembleAssimilation
from dalib.experiments.twin.estimate import Assimilation
from dalib.experiments.twin.estimating import Estimating
from dalib.experiments.twin.impacts import check_impacts
from dalib.experiments.twin.nature import Stations
from dalib.experiments.twin.options import Run
from dalib.experiments.twin.scheme import Scheme, System
from dalib.experiments.twin.smoothers import IEnKS, IterativeSmoother
from dalib.experiments.twin.targeting import check_targeting
from dalib.filters.base import Method
from dalib.models import read_model
from dalib.models.base import Differentiable, Model
from dalib.solvers.gain import refuse_large


def forecast_model(run: Run) -> Model:
    model = read_model(run.model.model_dump() | run.forecast_model, "forecast_model")
    if (type(model), model.state_size, model.dt) != (
        type(run.model),
        run.model.state_size,
        run.model.dt,
    ):
        raise InputError(
            "forecast_model cannot change the model's name, size or dt.", field="forecast_model"
        )
    return model


def with_estimated(run: Run, model: Model) -> Model:
    return Estimating.around(model, run.estimate) if run.estimate else model


def _refuse_unusable(run: Run, factors: Sequence[str], unusable: dict[str, bool]) -> None:
    """For a method outside the pipeline, which takes these `factors` of inflation alone."""
    default = FilterOptions()
    given = {
        name: getattr(run, name) != getattr(default, name) for name in FilterOptions.model_fields
    }
    given |= {
        "method": False,
        "inflation": run.inflation.model_copy(update=dict.fromkeys(factors, 1.0))
        != default.inflation,
        "observations.targeting": run.observations.targeting is not None,
        "observations.moving": run.observations.moving,
        "window.use": run.window.use == "fgat",
        "estimate": bool(run.estimate),
        **{
            name: bool(getattr(run, name))
            for name in ("static_size", "climate_error", "incremental_update", "impacts")
        },
    }
    for name in (name for name, holds in (given | unusable).items() if holds):
        raise UnsupportedError(
            f"The method {run.method.name!r} cannot use {name} as it is set.", field=name
        )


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
        raise UnsupportedError(
            f"{scheme.name!r} needs a derivative, which {model.name!r} does not have.",
            field="method",
        )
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
        supplied("noise", model, measured=False)
    if (B := getattr(scheme, "B", None)) is not None:
        as_covariance(B, "method.B", model.state_size)


def _check_increments(run: Run, steps: int, method: Method) -> None:
    if steps > run.cycle_steps:
        detail = (
            f"incremental_update.steps is {steps}, but a cycle has {run.cycle_steps} model steps."
        )
        raise InputError(detail, field="incremental_update.steps")
    if run.lag or method.rotates or "weights" in method.features:
        detail = f"With these options, {method.name!r} mixes or revises its members: they have no increments."
        raise UnsupportedError(detail, field="incremental_update")


def check_run(run: Run) -> None:
    model = forecast_model(run)
    model.check_available()
    is_static = isinstance(run.method, Method) and run.method.fewest_members == 1
    if run.ensemble_size == 1 and (not is_static or run.estimate or run.largest_variance):
        detail = f"With these options, {run.method.name!r} needs an ensemble_size of 2 or more."
        raise InputError(detail, field="ensemble_size")
    if run.skipped >= run.cycles:
        raise InputError(
            f"burn_in is {run.skipped}, which leaves none of {run.cycles} cycles.", field="burn_in"
        )
    for name, (first, stop) in run.periods.items():
        if not first < min(stop, run.cycles):
            raise InputError(
                f"The period {name!r} holds none of the {run.cycles} cycles.", field="periods"
            )
    if run.leads and not model.autonomous:
        raise UnsupportedError(
            f"{model.name!r} gives forecast errors at one cycle only.", field="forecast.leads"
        )
    stations = Stations.of(run.observations, run.model)
    stations.bias(run)
    if run.largest_variance and len(np.unique(stations.index)) == model.state_size:
        raise InputError(
            "largest_variance needs values that are not observed.", field="largest_variance"
        )
    if isinstance(run.method, Scheme):
        _check_scheme(run, run.method, model)
    elif isinstance(run.method, IEnKS):
        _check_smoother(run, model)
    else:
        system = build_system(run, with_estimated(run, model), stations, 1, measured=False)
        if run.observations.targeting:
            check_targeting(run.observations.targeting, with_estimated(run, model))
        if run.impacts:
            check_impacts(run, model, system)
        if run.incremental_update:
            _check_increments(run, run.incremental_update.steps, system.options.method)


def _first_members(run: Run, model: Model, truth: Floats, rng: np.random.Generator) -> Floats:
    if isinstance(model, Estimating):
        return model.with_first_guesses(_first_members(run, model.inner, truth, rng), rng)
    if run.initial_std == "climate":
        return model.settled_states(run.ensemble_size, rng)
    return truth + run.initial_std * rng.standard_normal((run.ensemble_size, model.state_size))


def _start_smoother(
    run: Run, model: Model, members: Floats, stations: Stations, rng: np.random.Generator
) -> IterativeSmoother:
    operator = run.obs_operator or run.observations.operator or (lambda values: values)
    assert isinstance(run.method, IEnKS)
    return IterativeSmoother(
        run.method,
        run.inflation,
        members,
        lambda states, cycles: model.step(states, cycles * run.cycle_steps),
        lambda states: operator(states[:, stations.index]),
        np.sqrt(stations.assumed(run)),
        rng,
    )


def start(
    run: Run,
    model: Model,
    stations: Stations,
    truth: Floats,
    threads: int,
    rngs: Sequence[np.random.Generator],
) -> Assimilation:
    members, scheme = _first_members(run, model, truth, rngs[2]), run.method
    if isinstance(scheme, IEnKS):
        return _start_smoother(run, model, members, stations, rngs[4])
    if not isinstance(scheme, Scheme):
        return EnsembleAssimilation(run, model.start(members), stations, threads, rngs[3], rngs[4])
    absent = {
        name: supplied(what, model, True)
        for name, what in scheme.from_model
        if getattr(scheme, name) is None
    }
    std = (
        np.sqrt(model.climate().variance)
        if run.initial_std == "climate"
        else np.full(model.state_size, run.initial_std)
    )
    system = System(
        model, run.observations.every_steps, stations.index, stations.assumed(run),
        run.window.use == "4d", run.inflation.prior, members[0], std,
        run.ensemble_size, run.observations.operator or np.asarray,
    )  # fmt: skip
    return scheme.model_copy(update=absent).start(system, rngs[4])
