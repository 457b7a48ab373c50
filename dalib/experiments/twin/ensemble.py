"""An ensemble that cycles through the analysis pipeline."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dalib.analysis.inputs.carried import Carried
from dalib.analysis.options import FilterOptions
from dalib.analysis.pipeline import cycle
from dalib.analysis.system import System
from dalib.core.arrays import all_finite
from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.layout import Layout
from dalib.core.types import Array, Floats, Ints
from dalib.experiments.twin.estimate import Estimate
from dalib.experiments.twin.estimating import Estimating
from dalib.experiments.twin.impacts import on_forecast
from dalib.experiments.twin.nature import Stations
from dalib.experiments.twin.options import Run
from dalib.filters.base import Method
from dalib.models.base import Members, Model
from dalib.observations.network import Network, Static
from dalib.observations.operators import Picks
from dalib.solvers.gain import refuse_large
from dalib.targeting.selection import choose, weights_of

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


def build_system(
    run: Run, model: Model, stations: Stations, threads: int, measured: bool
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


class EnsembleAssimilation:
    def __init__(
        self,
        run: Run,
        members: Members,
        stations: Stations,
        threads: int,
        forcing: np.random.Generator,
        rng: np.random.Generator,
    ) -> None:
        self._run, self._members, self._stations, self._forcing, self._rng = (
            run,
            members,
            stations,
            forcing,
            rng,
        )
        self._system = build_system(run, members.model, stations, threads, measured=True)
        self._draws_noise, self._carried = "Q" in type(run.method).model_fields, Carried()
        self._earlier: list[Floats] = []  # a smoother's last analyses, the oldest first
        self._part: Floats | None = None  # of the last increments, under an incremental update

    def _observe(self) -> Floats:
        operator = self._run.obs_operator or self._run.observations.operator
        values = self._members.states[:, self._stations.index]
        return values if operator is None else operator(values)

    def _advance(self, done: int, last_noise: bool) -> None:
        """To the next observations, from `done` steps into the cycle."""
        run, members = self._run, self._members
        steps, gradual = run.observations.every_steps, 0
        if run.incremental_update and self._part is not None:
            gradual = min(max(run.incremental_update.steps - done, 0), steps)
            for step in range(1, gradual + 1):
                members.advance(1, self._forcing, last_noise or step < steps)
                members.correct(members.states + self._part)
        if gradual < steps:
            members.advance(steps - gradual, self._forcing, last_noise)

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        run, members, seen = self._run, self._members, []
        four_d = len(observations) > 1 and run.window.use != "ignore"
        for time in range(1, len(observations) + 1):
            last = time == len(observations)
            self._advance(
                (time - 1) * run.observations.every_steps, not (last and self._draws_noise)
            )
            if four_d:
                seen.append(self._observe())
        if not all(map(all_finite, [members.states, *seen])):
            raise FloatingPointError("the forecast is not finite")
        if four_d and run.window.use == "fgat":
            seen = [values.mean(axis=0) + seen[-1] - seen[-1].mean(axis=0) for values in seen]
        values = np.concatenate(observations) if four_d else self._made(observations[-1])

        observed = np.hstack(seen) if four_d else None
        analysed, background, decision, earlier = cycle(
            self._system, members.states, values, self._rng, observed, self._carried, self._earlier
        )
        learnt, log_weights = decision.carried, analysed.report.log_weights
        self._carried = learnt if log_weights is None else replace(learnt, log_weights=log_weights)
        self._earlier = [*earlier, analysed.members]
        smoothed = self._earlier.pop(0) if len(self._earlier) > run.lag else None
        impacts = None
        if run.impacts:
            both = members.states, analysed.members
            impacts = partial(on_forecast, run, members.model, self._system, decision, both)
        if run.incremental_update:
            self._part = (analysed.members - members.states) / run.incremental_update.steps
        else:
            members.correct(analysed.members)
        figures = analysed.report.figures
        if run.bounds is not None:
            figures["n_clipped"] = analysed.n_clipped
        if self._carried.inflation_factor is not None:
            figures["inflation_factor"] = float(self._carried.inflation_factor.mean())
        return Estimate(
            background,
            analysed.mean,
            analysed.variance,
            analysed.members,
            log_weights,
            figures,
            smoothed if run.lag else None,
            impacts=impacts,
        )

    @cached_property
    def _targeting_weights(self) -> Any:
        geometry, targeting = self._system.geometry, self._run.observations.targeting
        return geometry and targeting and weights_of(geometry, targeting.count)

    def _made(self, values: Floats) -> Floats:
        """With targeting, the observations that were not chosen are missing."""
        targeting = self._run.observations.targeting
        if targeting is None:
            return values
        if targeting.strategy == "random":
            chosen = self._rng.permutation(len(values))[: targeting.count]
        else:
            X, Y = (a - a.mean(axis=0) for a in (self._members.states, self._observe()))
            variance = self._system.network.error.variance
            chosen = choose(X, Y, variance, targeting.count, self._targeting_weights)[0]
        return np.where(np.isin(np.arange(len(values)), chosen), values, np.nan)

    def saved(self) -> dict[str, Array]:
        carried = {name: value for name, value in vars(self._carried).items() if value is not None}
        earlier = {"earlier": np.array(self._earlier)} if self._earlier else {}
        part = {} if self._part is None else {"part": self._part}
        return self._members.saved() | carried | earlier | part

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._members.restore(saved)
        self._part = saved.get("part")
        self._earlier = list(saved.get("earlier", ()))
        self._carried = Carried(**{name: saved.get(name) for name in vars(self._carried)})
