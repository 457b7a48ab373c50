"""One repeat of one run: the only cycling loop there is."""

import json
from collections.abc import Sequence

import numpy as np

from dalib.analysis.options import FilterOptions
from dalib.core.errors import DalibError, InputError, UnsupportedError
from dalib.core.numbers import as_covariance
from dalib.core.types import Array, Floats
from dalib.experiments.study import Monitor, Unit
from dalib.experiments.twin.ensemble import EnsembleAssimilation, build_system, supplied
from dalib.experiments.twin.estimate import Assimilation
from dalib.experiments.twin.nature import Nature, Stations
from dalib.experiments.twin.options import Run
from dalib.experiments.twin.scorer import Scorer
from dalib.experiments.twin.variational import Scheme, System
from dalib.models import read_model
from dalib.models.base import Differentiable, Model
from dalib.solvers.gain import refuse_large

STREAMS = 6  # of random numbers: truth, errors, first ensemble, model noise, filter, forecasts
_BLOWN_UP = 1e3  # an error of so many times the climate's spread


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


def _check_scheme(run: Run, scheme: Scheme, model: Model) -> None:
    if not isinstance(model, Differentiable):
        raise UnsupportedError(
            f"{scheme.name!r} needs a derivative, which {model.name!r} does not have.",
            field="method",
        )
    refuse_large(scheme.name, model.state_size, "values of the state")
    default = FilterOptions()
    unusable = {
        name: getattr(run, name) != getattr(default, name) for name in FilterOptions.model_fields
    } | {
        "method": False,
        "inflation": run.inflation.model_copy(update={"prior": 1.0}) != default.inflation,
        "observations.operator": run.observations.operator is not None,
        "observations.targeting": run.observations.targeting is not None,
        "window.use": run.window.use == "fgat",
        "forecast_model.noise_variance": scheme.name == "aus" and model.noise is not None,
    }
    for name in (name for name, given in unusable.items() if given):
        raise UnsupportedError(
            f"The method {scheme.name!r} cannot use {name} as it is set.", field=name
        )
    if getattr(scheme, "constraint", "") == "weak":
        supplied("noise", model, measured=False)
    if (B := getattr(scheme, "B", None)) is not None:
        as_covariance(B, "method.B", model.state_size)


def check_run(run: Run) -> None:
    model = forecast_model(run)
    model.check_available()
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
    if isinstance(run.method, Scheme):
        _check_scheme(run, run.method, model)
    else:
        build_system(run, model, stations, 1, measured=False)


def _first_members(run: Run, model: Model, truth: Floats, rng: np.random.Generator) -> Floats:
    if run.initial_std == "climate":
        return model.settled_states(run.ensemble_size, rng)
    return truth + run.initial_std * rng.standard_normal((run.ensemble_size, model.state_size))


def _start(
    run: Run,
    model: Model,
    stations: Stations,
    truth: Floats,
    threads: int,
    rngs: Sequence[np.random.Generator],
) -> Assimilation:
    members, scheme = _first_members(run, model, truth, rngs[2]), run.method
    if not isinstance(scheme, Scheme):
        return EnsembleAssimilation(run, model.start(members), stations, threads, rngs[3], rngs[4])
    assert isinstance(model, Differentiable)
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
    variance = (
        stations.variance
        if run.assumed_variance is None
        else np.full(len(stations.index), run.assumed_variance)
    )
    system = System(
        model, run.observations.every_steps, stations.index, variance, run.window.use == "4d",
        run.inflation.prior, members[0], std,
    )  # fmt: skip
    return scheme.model_copy(update=absent).start(system, rngs[4])


def _section(saved: Unit, name: str) -> dict[str, Array]:
    return {
        key.removeprefix(f"{name}/"): value
        for key, value in saved.items()
        if key.startswith(f"{name}/")
    }


def run_repeat(run: Run, rngs: Sequence[np.random.Generator], monitor: Monitor) -> Unit:
    """The scorer's sums, and where the filter blew up, the cycle and the reason."""
    model, stations, scoring = (
        forecast_model(run),
        Stations.of(run.observations, run.model),
        run.model.scoring(),
    )
    truth = run.model.start(run.model.true_start(rngs[0]))
    nature = Nature(run, truth, stations, rngs[0], rngs[1])
    assimilation = _start(run, model, stations, truth.states[0], monitor.threads, rngs)
    scorer, cycle = Scorer(run, model, scoring, stations.index, rngs[5]), 0
    climate_spread = float(
        np.sqrt(np.average(run.model.climate().variance * scoring.scale**2, weights=scoring.area))
    )
    limit = _BLOWN_UP * max(climate_spread, 1.0) / scoring.scale

    def saved() -> Unit:
        parts = {"truth": truth.saved(), "filter": assimilation.saved(), "sums": scorer.sums}
        state = {
            f"{name}/{key}": value for name, part in parts.items() for key, value in part.items()
        }
        return state | {
            "cycle": np.array(cycle),
            "rngs": np.array(json.dumps([r.bit_generator.state for r in rngs])),
        }

    if (resume := monitor.resume) is not None:
        truth.restore(_section(resume, "truth"))
        assimilation.restore(_section(resume, "filter"))
        scorer.restore(_section(resume, "sums"))
        cycle = int(resume["cycle"])
        for rng, state in zip(rngs, json.loads(str(resume["rngs"])), strict=True):
            rng.bit_generator.state = state

    failure = ""
    while cycle < run.cycles:
        observations = list(nature.window())
        try:
            estimate = assimilation.cycle(observations)
            if np.count_nonzero(np.abs(estimate.mean - truth.states[0]) < limit) < len(limit):
                raise FloatingPointError(
                    f"the error passed {_BLOWN_UP:g} times the climate's spread"
                )
        except (DalibError, FloatingPointError, np.linalg.LinAlgError) as error:
            if cycle == 0 and isinstance(error, InputError):
                raise  # the request itself is at fault
            failure = str(error).rstrip(".")
            break
        up_to_date = scorer.add(cycle, truth.states[0], estimate)
        cycle += 1
        monitor.progress(cycle / run.cycles)
        if up_to_date:
            monitor.checkpoint(saved)
    scorer.flush()
    return scorer.sums | {
        "cycles": np.array(cycle),
        "failure": np.array(failure),
        "climate_spread": np.array(climate_spread),
    }
