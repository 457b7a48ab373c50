"""The job kind behind `POST /v1/experiments`."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NotRequired

import numpy as np
from typing_extensions import TypedDict

from dalib import __version__
from dalib.core.report import Notice
from dalib.core.result import Record
from dalib.experiments import presets
from dalib.experiments.running import STUDIES, run_unit, study_of, summarise
from dalib.experiments.study import Monitor, Unit
from dalib.experiments.table import write_table
from dalib.models import BUILT_IN, models
from dalib.models.qg3 import QG3
from dalib.plots.names import Plot, experiment_plots
from workers.faults import PAUSED, Fault
from workers.kinds.base import PLAIN_FORMATS, Kind, Submission, Task
from workers.kinds.one_step import limits_of
from workers.process.child import is_asked_to_pause
from workers.settings import Settings
from workers.store.bundle import link_file
from workers.store.directory import is_there, new_id
from workers.store.jobs import StoredJob

_WORK_PER_PART = 5e7  # about a tenth of a second: smaller units share a part
_MOST_PARTS = 2000
_SHORTEST_TURN = 2.0  # seconds
_TURN_PER_START = 10  # a run that resumes must start up again, so a turn is this many times as long
_ADMITTED_SETTINGS, _ADMITTED_VALUES = 200, 10**6  # beyond these, the first step does the checks


class ExperimentReport(TypedDict):
    """The result of an experiment. docs/experiments.md lists the keys of a run."""

    kind: str
    runs: list[dict[str, Any]]
    best: NotRequired[dict[str, Any] | None]
    best_by_filter: NotRequired[dict[str, Any]]
    published: dict[str, Any] | None
    warnings: list[Notice]
    provenance: dict[str, Any]


def _as_started(task: Task) -> dict[str, Any]:
    """A preset may change in an upgrade. A job that is under way ends as it began."""
    if task.spec.get("preset") is None:
        return task.spec
    if (started := task.job.plan.document.get("request")) is None:  # the first release kept none
        earlier = Path(__file__).with_name("presets_of_920aff3.json").read_text(encoding="utf-8")
        started = presets.expand(task.spec, json.loads(earlier))
    return task.spec if started == presets.expand(task.spec) else started


def _units_of(plan: dict[str, Any], part: int) -> range:
    return range(part * plan["units"] // plan["parts"], (part + 1) * plan["units"] // plan["parts"])


def _load(path: Path) -> dict[str, Any]:
    with np.load(path) as archive:
        return dict(archive)


def _save(path: Path, unit: Unit) -> None:
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **unit)


def _kept(task: Task, what: str, unit: int | str) -> Path:
    """Where a unit's "checkpoint" is, or the "result" of one whose part was paused after it."""
    # The version is in the name: after an upgrade, a unit starts afresh.
    return task.job.work / f"{what}-{unit}-{__version__}.npz"


def _monitor(task: Task, unit: int, done: int, count: int) -> Monitor:
    path, interval = _kept(task, "checkpoint", unit), task.settings.checkpoint_seconds
    began = last = time.monotonic()
    turn_ends: float | None = None

    def checkpoint(state: Callable[[], Unit]) -> None:
        nonlocal last, turn_ends
        now = time.monotonic()
        if turn_ends is None:
            turn_ends = now + min(max(_SHORTEST_TURN, _TURN_PER_START * (now - began)), interval)
        pauses = now >= turn_ends and is_asked_to_pause()
        if pauses or now - last >= interval:
            _save(draft := task.out.folder / new_id(), state())
            task.job.directory.replace_file(draft, path)
            last = time.monotonic()
        if pauses:
            for result in task.out.folder.glob("*.npz"):
                task.job.directory.replace_file(result, _kept(task, "result", result.stem))
            raise Fault(503, PAUSED, "The run has made way for another user.")

    def progress(fraction: float) -> None:
        task.progress((done + fraction) / count)

    return Monitor(progress, checkpoint, _load(path) if is_there(path) else None, task.threads)


class ExperimentKind(Kind):
    """Run a twin experiment, a sweep or a study. `{"preset": NAME}` loads a published setting."""

    name, route = "experiment", "experiments"
    request, result = tuple(STUDIES.values()), ExperimentReport
    result_formats = (*PLAIN_FORMATS, "csv")
    admit_is_heavy = True
    examples = {  # noqa: RUF012
        "preset": {"preset": "harlim-hunt-lorenz96", "cycles": 500},
        "twin": {
            "model": {"name": "lorenz96", "size": 40},
            "observations": {"every_steps": 6, "variance": 1},
            "ensemble_size": 10,
            "cycles": 300,
            "filters": [{"method": "letkf", "localization": {"radius": 6, "taper": "boxcar"}}],
            "sweep": {"inflation.prior": [1.5, 2, 2.5]},
        },
    }

    def option_names(self) -> list[str]:
        return ["preset", *(name for study in STUDIES.values() for name in study.model_fields)]

    def admit(self, submission: Submission, settings: Settings) -> None:
        request = presets.expand(submission.spec)
        if request.get("seed") is None:
            submission.fix_seed()
        model = request.get("model")
        name = model.get("name") if isinstance(model, dict) else model
        if name in submission.worker_models and name not in models():
            return
        study, limits = study_of(submission.spec), limits_of(settings)
        study.check_count(limits)
        if (count := study.count_settings()) <= _ADMITTED_SETTINGS:
            cost = study.cost_within(limits)
            if count * cost.values <= _ADMITTED_VALUES:
                study.check()

    def start(self, task: Task) -> int:
        study = study_of(task.spec)
        cost, units = study.cost_within(limits_of(task.settings)), study.count_units()
        study.check()
        parts = int(np.clip(cost.work / _WORK_PER_PART, 1, min(units, _MOST_PARTS)))
        expanded = {"request": presets.expand(task.spec)} if task.spec.get("preset") else {}
        task.out.write({"parts": parts, "units": units, **expanded})
        return parts

    def part(self, task: Task, index: int) -> None:
        study, units = study_of(_as_started(task)), _units_of(task.job.plan.document, index)
        for done, unit in enumerate(units):
            result, kept = task.out.folder / f"{unit}.npz", _kept(task, "result", unit)
            if is_there(kept):
                link_file(kept, result)
            else:
                _save(result, run_unit(study, unit, _monitor(task, unit, done, len(units))))

    def gather(self, task: Task) -> None:
        plan = task.job.plan.document
        units = (
            _load(task.job.part(part).folder / f"{unit}.npz")
            for part in range(plan["parts"])
            for unit in _units_of(plan, part)
        )
        record = summarise(_as_started(task), units)
        task.out.write(record.document, record.arrays)

    def warm_up(self) -> None:
        for model in (kind.parse({}) for kind in BUILT_IN if kind is not QG3):
            model.step(np.zeros((1, model.state_size)), 1)

    def encode(self, job: StoredJob, result_format: str, target: Path, settings: Settings) -> None:
        with target.open("wb") as file:
            write_table(job.result.document["runs"], file)

    def plots(self, record: Record) -> dict[str, Plot]:
        return experiment_plots(record)
