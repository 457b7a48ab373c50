"""A twin experiment: filters times sweep points times repeats."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, Literal

import numpy as np
from pydantic import Field

from dalib.core.errors import DalibError, InputError, quoted, unknown_name
from dalib.core.options import assigned, merged
from dalib.experiments.study import Cost, Monitor, Study, Summarised, Unit
from dalib.experiments.twin.observing import Count
from dalib.experiments.twin.options import Filter, Run, Setting, Sweep
from dalib.experiments.twin.scheme import Scheme
from dalib.experiments.twin.scores import summarise_run
from dalib.experiments.twin.starting import check_run, forecast_model, start, with_estimated
from dalib.experiments.twin.sums import OptionalScorer, Scorer
from dalib.experiments.twin.tuning import CHOOSES_EVERY
from dalib.solvers.gain import LARGEST_DENSE

STREAMS = 6  # of random numbers: truth, errors, first ensemble, model noise, filter, forecasts
_BLOWN_UP = 1000  # an error of so many times the climate's spread
_CYCLE_COST = 2e4  # what a cycle costs however small the model, in steps of one value
_CHOICE_COST = 2e6  # of a radius, likewise


def _restore(parts: Mapping[str, Any], rngs: Sequence[np.random.Generator], saved: Unit) -> None:
    for name, part in parts.items():
        keys = (key for key in saved if key.startswith(f"{name}/"))
        part.restore({key.removeprefix(f"{name}/"): saved[key] for key in keys})
    for rng, state in zip(rngs, json.loads(str(saved["rngs"])), strict=True):
        rng.bit_generator.state = state


def run_repeat(run: Run, rngs: Sequence[np.random.Generator], monitor: Monitor) -> Unit:
    """Cycle one repeat. Return its sums and, if the filter blew up, the cycle and the reason."""
    model, scoring = with_estimated(forecast_model(run), run.estimate), run.scoring
    truth = run.model.start(run.model.true_start(rngs[0]))
    assimilation = start(run, model, truth.states[0], monitor.threads, rngs)
    scorer, optional = Scorer(run, model, rngs[5]), OptionalScorer(run)
    variance = np.average(run.model.climate().variance * scoring.scale**2, weights=scoring.area)
    limit = _BLOWN_UP * max(np.sqrt(variance), 1.0) / scoring.scale
    parts: Any = {"truth": truth, "filter": assimilation, "sums": scorer, "tracks": optional}

    def saved() -> Unit:
        streams = json.dumps([rng.bit_generator.state for rng in rngs])
        state = {f"{name}/{key}": a for name in parts for key, a in parts[name].saved().items()}
        return state | {"cycle": np.array(cycle), "rngs": np.array(streams)}

    cycle, failure = 0, ""
    if monitor.resume is not None:
        _restore(parts, rngs, monitor.resume)
        cycle = int(monitor.resume["cycle"])
    while cycle < run.cycles:
        observations = []
        for _ in range(run.window.times):
            truth.advance(run.observations.every_steps, rngs[0])
            observations.append(run.network.observe(truth.states[0], rngs[1]))
        try:
            estimate = assimilation.cycle(observations).split(len(limit))
            if np.count_nonzero(np.abs(estimate.mean - truth.states[0]) < limit) < len(limit):
                raise FloatingPointError(f"the error passed {_BLOWN_UP} times the climate's spread")
        except (DalibError, FloatingPointError, np.linalg.LinAlgError) as error:
            if cycle == 0 and isinstance(error, InputError):
                raise  # the request itself is at fault
            failure = str(error).rstrip(".")
            break
        if optional.sums:
            optional.add(cycle, truth.states[0], estimate)
        up_to_date = scorer.add(cycle, truth.states[0], estimate)
        cycle += 1
        monitor.progress(cycle / run.cycles)
        if up_to_date:
            monitor.checkpoint(saved)
    scorer.flush()
    outcome = {"cycles": cycle, "failure": failure, "climate_spread": np.sqrt(variance)}
    return scorer.sums | optional.sums | {name: np.array(value) for name, value in outcome.items()}


def _targeting_runs(run: Run) -> tuple[int, int]:
    """How many more states are run in each cycle to choose observations, and for how many steps."""
    if (targeting := run.observations.targeting) and targeting.strategy == "bred_vectors":
        return targeting.vectors or targeting.count, run.cycle_steps
    if targeting and targeting.strategy == "singular_vectors":
        # A state that is too large for them is refused by name, in `check`.
        return min(run.model.state_size, LARGEST_DENSE), targeting.lead or run.cycle_steps
    return 0, 0


def _cost(run: Run) -> Cost:
    model, values = run.model, run.model.state_size * (run.ensemble_size + 1)
    if isinstance(run.method, Scheme):
        values = max(values, run.method.values(model, run.ensemble_size))
    passes = 1 + run.lag * getattr(run.method, "iterations", 1)
    ahead = max(run.leads, default=0) / run.forecast.every_cycles
    ahead += 2 * (run.impacts.lead or run.cycle_steps) if run.impacts else 0
    steps = run.cycles * (run.cycle_steps * passes + ahead)
    settled = values if run.initial_std == "climate" else model.state_size
    forecasts = (values * steps + model.spin_up / model.dt * settled) * model.step_cost
    analyses = run.cycles * (_CYCLE_COST + 50 * values)
    if run.chooses_radii:
        analyses += run.cycles * _CHOICE_COST / CHOOSES_EVERY
    held = (run.window.times + run.lag) * values + len(run.periods) * model.state_size
    vectors, lead = _targeting_runs(run)
    forecasts += run.cycles * vectors * lead * model.state_size * model.step_cost
    return Cost(forecasts + analyses, held + vectors * model.state_size)


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return value if isinstance(value, str) else json.dumps(value)


def _given(options: Any, **more: Any) -> dict[str, Any]:
    return options.model_dump(mode="json", exclude_unset=True, **more)


class Twin(Setting, Study):
    """Filters cycle on the same truth, observations and first ensemble."""

    kind: Literal["twin"] = "twin"
    filters: list[Filter] = Field([Filter()], min_length=1)
    repeats: Count = 1

    sweep: Sweep = Field({})
    """Dotted paths, such as `inflation.prior` or `ensemble_size`, and the values to try for each.

    A filter's option is set in all filters, or with `filters.0.` before it in that one.
    """

    @cached_property
    def _sweeps(self) -> list[Sweep]:
        """Each filter's sweep, with its paths made relative to a run."""
        sweeps: list[Sweep] = [{} for _ in self.filters]
        for path, values in self.sweep.items():
            of_one = re.fullmatch(r"filters\.(\d+)\.(.*)", path)
            position, rest = of_one.groups() if of_one else (None, path.removeprefix("filters."))
            if position is not None and position not in map(str, range(len(sweeps))):
                detail = f"sweep: {quoted(path)} names a filter that is not there."
                raise InputError(detail, field="sweep")
            for sweep in sweeps if position is None else [sweeps[int(position)]]:
                sweep[rest] = values
        sweeps = [sweep | row.sweep for sweep, row in zip(sweeps, self.filters, strict=True)]
        for path in (path for sweep in sweeps for path in sweep):
            if (head := path.partition(".")[0]) not in Run.model_fields or path.count(".") > 8:
                detail = f"sweep: {unknown_name('option', head, Run.model_fields)}"
                raise InputError(detail, field="sweep")
        return sweeps

    @cached_property
    def _counts(self) -> list[int]:
        return [math.prod(map(len, sweep.values())) for sweep in self._sweeps]

    def resolve(self, number: int) -> tuple[dict[str, Any], Run]:
        """The run's label, filter and sweep point, and the run itself."""
        position = 0
        while number >= self._counts[position]:
            number, position = number - self._counts[position], position + 1
        row, sweep = self.filters[position], self._sweeps[position]
        point, stride = {}, self._counts[position]
        for path, values in sweep.items():  # the last path varies fastest
            stride //= len(values)
            point[path] = values[number // stride % len(values)]
        name = row.label or row.method.name
        if not row.label and [f.label or f.method.name for f in self.filters].count(name) > 1:
            name = f"{name} {position + 1}"
        label = ", ".join([name, *(f"{path}={_shown(value)}" for path, value in point.items())])

        given = _given(row, exclude={"label", "sweep"})
        changes = {key: v for key, v in given.items() if v is not None or key == "localization"}
        try:
            setting = merged(_given(self, include=set(Setting.model_fields)), changes)
            run = Run.parse(assigned(setting, point)).in_cycles().with_defaults()
        except InputError as error:
            raise error.about(f"In the run {quoted(label, 120)}") from None
        return {"label": label, "filter": name, "point": point}, run

    def count_units(self) -> int:
        return self.count_settings() * self.repeats

    def count_settings(self) -> int:
        return sum(self._counts)

    def _runs(self) -> Iterator[tuple[dict[str, Any], Run]]:
        return map(self.resolve, range(self.count_settings()))

    def cost(self) -> Cost:
        costs = [_cost(run) for _, run in self._runs()]
        return Cost(self.repeats * sum(c.work for c in costs), max(c.values for c in costs))

    def check(self) -> None:
        for about, run in self._runs():
            try:
                check_run(run)
            except InputError as error:
                raise error.about(f"In the run {quoted(about['label'], 120)}") from None

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        number, repeat = divmod(index, self.repeats)
        rngs = [self.generator(repeat, stream) for stream in range(STREAMS)]
        return run_repeat(self.resolve(number)[1], rngs, monitor)

    def summarise(self, units: Iterator[Unit]) -> Summarised:
        runs, arrays, of_globe = [], {}, {}
        for number, (about, run) in enumerate(self._runs()):
            scores, squares = summarise_run(run, islice(units, self.repeats))
            about |= {"method": run.method.name, "ensemble_size": run.ensemble_size}
            runs.append(about | scores)
            if (maps := run.model.maps()) is not None:
                of_globe["maps"] = maps | {"periods": ["all", *run.periods]}
                for name, square in squares.items():
                    shape = (len(square), -1, len(maps["lat"]), len(maps["lon"]))
                    arrays[f"{name}_{number}"] = np.sqrt(square).reshape(shape).astype(np.float32)
        filters = dict.fromkeys(run["filter"] for run in runs)
        by_filter = {name: _best(run for run in runs if run["filter"] == name) for name in filters}
        document = {"runs": runs, "best": _best(runs), "best_by_filter": by_filter}
        return document | {"warnings": list(_warnings(runs))} | of_globe, arrays


def _best(runs: Iterable[dict[str, Any]]) -> dict[str, Any] | None:
    """The run with the lowest error among those that blew up least."""
    scored = (run for run in runs if np.isfinite(run["rmse"]))
    best = min(scored, key=lambda run: (run["blow_ups"], run["rmse"]), default=None)
    return best and {name: best[name] for name in ("label", "filter", "point", "rmse")}


def _warnings(runs: list[dict[str, Any]]) -> Iterator[dict[str, str]]:
    for run in runs:
        label, repeats = quoted(run["label"], 120), run["repeats"]
        if run["blow_ups"]:
            cause = "At cycle {cycle}: {reason}.".format(**run["failures"][0])
            message = f"{label} blew up in {run['blow_ups']} of {repeats} repeats, left unscored."
            yield {"code": "blow_up", "message": f"{message} {cause}"}
        if lost := run["lost_truth"]:
            message = f"{label} lost the truth in {lost} of {repeats} repeats, all scored."
            yield {"code": "lost_truth", "message": message}
