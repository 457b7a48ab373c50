"""From a run to the system that the analysis pipeline takes."""

from dataclasses import replace
from typing import Any

import numpy as np

from dalib.analysis.options import FilterOptions
from dalib.analysis.system import System
from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.layout import Layout
from dalib.core.types import Ints
from dalib.experiments.twin.estimating import Estimating
from dalib.experiments.twin.nature import Stations
from dalib.experiments.twin.options import Run
from dalib.filters.base import Method
from dalib.models.base import Model
from dalib.observations.network import Network, Static
from dalib.observations.operators import Picks
from dalib.solvers.gain import refuse_large

_STATIC_SIZE = 100


def supplied(what: str, model: Model, measured: bool) -> Any:
    """What the model gives a method. Unless `measured`, only something of the right shape."""
    n = model.state_size
    if what == "noise":
        if (noise := model.noise) is None:
            raise InputError(
                "This method needs the model's noise. Set forecast_model.noise_variance.",
                field="method.Q",
            )
        return (noise.variance if noise.matrix is None else noise.matrix).tolist()
    if what in ("covariance", "samples"):
        refuse_large("with a climate's covariance", n, "values of a member")
    if not measured:
        return np.zeros((50 * n + 1, n)).tolist() if what == "samples" and n <= 100 else 1.0
    climate = model.climate()
    if what == "covariance":  # a trace of the diagonal keeps it regular with few samples
        return (np.cov(climate.samples.T) + 1e-6 * np.diag(climate.variance)).tolist()
    return getattr(climate, what).tolist()


def _static(run: Run, model: Model, index: Ints | None, measured: bool) -> Static | None:
    """States from all over the model's climate. `index` is given where H is not the pipeline's."""
    assert isinstance(run.method, Method)
    if not run.method.static_share:
        if run.static_size:
            raise UnsupportedError("static_size is for the method 'enoi'.", field="static_size")
        return None
    samples = model.climate().samples if measured else np.zeros((2, model.state_size))
    count = min(run.static_size or _STATIC_SIZE, len(samples))
    if measured and run.static_size and count < run.static_size:
        detail = f"static_size is {run.static_size}, but the model's climate has {count} states."
        raise InputError(detail, field="static_size")
    members = samples[np.arange(count) * len(samples) // count]
    return Static(
        members, Layout.of(members, 0), None, None if index is None else members[:, index]
    )


def _misinformed(method: Method, share: float, rng: np.random.Generator) -> Method:
    names = "climate_mean", "climate_variance"
    if not hasattr(method, names[0]):
        detail = f"The method {method.name!r} has no climate for climate_error to change."
        raise UnsupportedError(detail, field="climate_error")
    factors = dict(zip(names, 1 + rng.uniform(-share, share, 2), strict=True))
    return method.model_copy(
        update={name: np.multiply(getattr(method, name), factors[name]).tolist() for name in names}
    )


def build_system(
    run: Run,
    model: Model,
    stations: Stations,
    threads: int,
    measured: bool,
    rng: np.random.Generator | None = None,
) -> System:
    method, times = run.method, 1 if run.window.use == "ignore" else run.window.times
    assert isinstance(method, Method)
    inflation = run.inflation
    if isinstance(model, Estimating):
        inflation = model.with_floors(inflation)
        if method.from_model or method.static_share:
            detail = f"The method {method.name!r} draws on the model's climate or noise, which options lack."
            raise UnsupportedError(detail, field="estimate")
    method = method.model_copy(
        update={name: supplied(what, model, measured) for name, what in method.wanted_from_model()}
    )
    if run.climate_error:
        method = _misinformed(method, run.climate_error, rng or np.random.default_rng(0))
    positions, localization = model.positions(run.localization)
    index, operator = np.tile(stations.index, times), run.obs_operator or run.observations.operator
    if times > 1 and getattr(method, "pseudo_index", ()) is None:
        unobserved = np.setdiff1d(np.arange(model.state_size), index)
        method = method.model_copy(update={"pseudo_index": unobserved.tolist()})
    if times > 1 and run.observations.targeting:
        raise UnsupportedError(
            "observations.targeting chooses for one time, so not for a window.", field="window"
        )
    variables = positions.variables
    positions = replace(
        positions,
        obs_index=index,
        obs_time=np.repeat(np.arange(1 - times, 1, dtype=np.float64), len(stations.index))
        * run.observations.every_steps
        * model.dt,
        variables=variables
        if variables.state is None
        else replace(variables, obs=variables.state[index]),
    )
    own: dict[str, Any] = {
        "method": method,
        "inflation": inflation,
        "localization": localization,
        "obs_operator": operator if times == 1 else None,
    }
    options = FilterOptions.model_construct(
        **{name: getattr(run, name) for name in FilterOptions.model_fields} | own
    )
    variance = np.tile(stations.assumed(run), times)
    static = _static(run, model, None if times == 1 else index, measured)
    if static and operator:
        method.refuse({"nonlinear_H"})
    network = Network(
        Picks(index) if times == 1 else None, Covariance(variance), positions, static=static
    )
    return System(options, network, threads, cycling=True).checked()
