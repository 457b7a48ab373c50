"""A twin experiment: filters times sweep points times repeats."""

import json
import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any, Literal

import numpy as np
from pydantic import Field

from dalib.core.dotted import assigned, merged
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.types import Array
from dalib.experiments.study import Monitor, Size, Study, Unit
from dalib.experiments.twin.options import Count, Filter, Run, Setting, Sweep
from dalib.experiments.twin.repeat import STREAMS, run_repeat
from dalib.experiments.twin.scheme import Scheme
from dalib.experiments.twin.starting import check_run
from dalib.experiments.twin.summary import summarise_run

_CYCLE_COST = 2e4  # what a cycle costs however small the model, in steps of one value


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
        """For each filter, with its paths made relative to a run."""
        sweeps: list[Sweep] = [{} for _ in self.filters]
        for path, values in self.sweep.items():
            steps = path.removeprefix("filters.").split(".")
            only = (
                steps.pop(0)
                if path.startswith("filters.") and steps[0].isdecimal() and steps[1:]
                else None
            )
            if only is not None and only not in map(str, range(len(sweeps))):
                raise InputError(
                    f"sweep: {quoted(path)} names a filter that is not there.", field="sweep"
                )
            for position in range(len(sweeps)) if only is None else [int(only)]:
                sweeps[position][".".join(steps)] = values
        sweeps = [sweep | own.sweep for sweep, own in zip(sweeps, self.filters, strict=True)]
        for path in (path for sweep in sweeps for path in sweep):
            if (head := path.partition(".")[0]) not in Run.model_fields or path.count(".") > 8:
                raise InputError(
                    f"sweep: {unknown_name('option', head, Run.model_fields)}", field="sweep"
                )
        return sweeps

    @cached_property
    def _counts(self) -> list[int]:
        return [math.prod(map(len, sweep.values())) for sweep in self._sweeps]

    def resolve(self, number: int) -> tuple[dict[str, Any], Run]:
        """The run's label, filter and sweep point, and the run itself."""
        position = 0
        while number >= self._counts[position]:
            number, position = number - self._counts[position], position + 1
        own, sweep = self.filters[position], self._sweeps[position]
        places = np.unravel_index(number, [len(values) for values in sweep.values()])
        point = {
            path: values[place] for (path, values), place in zip(sweep.items(), places, strict=True)
        }
        name = own.label or own.method.name
        if not own.label and [f.label or f.method.name for f in self.filters].count(name) > 1:
            name = f"{name} {position + 1}"
        label = ", ".join([name, *(f"{path}={_shown(value)}" for path, value in point.items())])

        changes = {
            key: value
            for key, value in _given(own, exclude={"label", "sweep"}).items()
            if value is not None
        }
        try:
            run = Run.parse(
                assigned(merged(_given(self, include=set(Setting.model_fields)), changes), point)
            ).in_cycles()
        except InputError as error:
            raise error.about(f"In the run {quoted(label, 120)}") from None
        return {"label": label, "filter": name, "point": point}, run

    def count_units(self) -> int:
        return self.count_settings() * self.repeats

    def count_settings(self) -> int:
        return sum(self._counts)

    def _runs(self) -> Iterator[tuple[dict[str, Any], Run]]:
        return map(self.resolve, range(self.count_settings()))

    def size(self) -> Size:
        work = largest = 0.0
        for _, run in self._runs():
            values = run.model.state_size * (run.ensemble_size + 1)
            if isinstance(run.method, Scheme):
                values = max(values, run.method.values(run.model, run.ensemble_size))
            runs = 1 + run.lag * getattr(run.method, "iterations", 1)
            ahead = max(run.leads, default=0) / run.forecast.every_cycles
            ahead += 2 * (run.impacts.lead or run.cycle_steps) if run.impacts else 0
            steps = run.cycles * (run.cycle_steps * runs + ahead)
            settling = (
                run.model.spin_up
                / run.model.dt
                * (values if run.initial_std == "climate" else run.model.state_size)
            )
            work += (values * steps + settling) * run.model.step_cost + run.cycles * (
                _CYCLE_COST + 50 * values
            )
            largest = max(largest, values, (run.window.times + run.lag) * values)
        return Size(self.count_units(), work * self.repeats, largest)

    def check(self) -> None:
        for about, run in self._runs():
            try:
                check_run(run)
            except InputError as error:
                raise error.about(f"In the run {quoted(about['label'], 120)}") from None

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        number, repeat = divmod(index, self.repeats)
        return run_repeat(
            self.resolve(number)[1],
            [self.generator(repeat, stream) for stream in range(STREAMS)],
            monitor,
        )

    def summarise(self, units: Iterator[Unit]) -> tuple[dict[str, Any], dict[str, Array]]:
        runs, arrays, document = [], {}, dict[str, Any]()
        for number, (about, run) in enumerate(self._runs()):
            scores, squares = summarise_run(run, islice(units, self.repeats))
            runs.append(
                about | {"method": run.method.name, "ensemble_size": run.ensemble_size} | scores
            )
            if (maps := run.model.maps()) is not None:
                document["maps"] = maps | {"periods": ["all", *run.periods]}
                for name, own in squares.items():
                    shape = (len(own), -1, len(maps["lat"]), len(maps["lon"]))
                    arrays[f"{name}_{number}"] = np.sqrt(own).reshape(shape).astype(np.float32)

        def best(candidates: list[dict[str, Any]]) -> dict[str, Any] | None:
            """The lowest error among those that blew up least."""
            scored = [run for run in candidates if np.isfinite(run["rmse"])]
            found = min(scored, key=lambda run: (run["blow_ups"], run["rmse"]), default=None)
            return found and {name: found[name] for name in ("label", "filter", "point", "rmse")}

        by_filter = {
            name: best([run for run in runs if run["filter"] == name])
            for name in dict.fromkeys(r["filter"] for r in runs)
        }
        return {
            "runs": runs,
            "best": best(runs),
            "best_by_filter": by_filter,
            "warnings": _warnings(runs),
            **document,
        }, arrays


def _warnings(runs: list[dict[str, Any]]) -> list[dict[str, str]]:
    found = []
    for run in runs:
        label, repeats = quoted(run["label"], 120), run["repeats"]
        if run["blow_ups"]:
            first = run["failures"][0]
            message = f"{label} blew up in {run['blow_ups']} of {repeats} repeats, left unscored."
            found.append(
                {
                    "code": "blow_up",
                    "message": f"{message} At cycle {first['cycle']}: {first['reason']}.",
                }
            )
        if run["lost_truth"]:
            message = (
                f"{label} lost the truth in {run['lost_truth']} of {repeats} repeats, all scored."
            )
            found.append({"code": "lost_truth", "message": message})
    return found
