"""What a child process is asked to do."""

import os
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from dalib import InputError
from dalib.core.errors import unknown_name
from dalib.core.result import Record
from dalib.formats.json import write_json
from dalib.formats.npz import write_npz
from dalib.kernels.compiler import uncompiled
from dalib.models import BUILT_IN, models
from dalib.plots.names import Plot, series_plots
from workers.faults import Fault
from workers.kinds import KINDS
from workers.kinds.base import PLAIN_FORMATS, Task
from workers.process.child import report_progress
from workers.queue.scheduler import MAIN
from workers.settings import Settings
from workers.store.bundle import Bundle, load_array
from workers.store.directory import Scratch
from workers.store.jobs import GATHER, START, StoredJob


def warm_up(lane: str) -> dict[str, Any]:
    """Get ready for jobs. Returns what the worker tells the gateway about itself."""
    if lane == MAIN:
        os.nice(5)  # long work gives way to the gateway and the quick lane
    if not uncompiled():  # or else each job compiles those that it needs
        for kind in KINDS.values():
            kind.warm_up()
    return {"models": [model.describe() for model in models().values() if model not in BUILT_IN]}


def run_step(
    job: StoredJob, step: str, settings: Settings, scratch: Scratch, started_at: float
) -> None:
    kind, parts = KINDS[job.record["kind"]], 0
    with scratch.draft() as draft:
        task = Task(job, settings, scratch, Bundle(draft), report_progress)
        if step == START:
            parts = kind.start(task)
        elif step == GATHER:
            kind.gather(task)
        else:
            kind.part(task, int(step.rpartition("-")[2]))
            job.publish(draft, job.work / step)
            return
        if parts:
            job.publish(draft, job.plan.folder)
        else:
            job.end(draft, "succeeded", started_at)


def write_result(
    job: StoredJob, result_format: str, names: list[str] | None, file: IO[bytes]
) -> None:
    """Write a result as JSON or npz, with all arrays or those named."""
    result = job.result
    known = result.names()
    for name in set(names or ()) - set(known):
        raise InputError(f"arrays: {unknown_name('array', name, known)}", field="arrays")
    paths = {name: result.path(name) for name in known if names is None or name in names}
    if result_format == "npz":
        write_npz(file, paths, result.document)
    else:
        arrays = {name: load_array(path) for name, path in paths.items()}
        file.writelines(write_json(arrays, result.document))


def encode_result(
    job: StoredJob, result_format: str, names: list[str] | None, target: Path, settings: Settings
) -> None:
    if result_format in PLAIN_FORMATS:
        with target.open("wb") as file:
            write_result(job, result_format, names, file)
    else:
        KINDS[job.record["kind"]].encode(job, result_format, target, settings)


def plots_of(job: StoredJob) -> dict[str, Plot]:
    return KINDS[job.record["kind"]].plots(job.finished())


def draw_plot(job: StoredJob, name: str, extension: str, dark: bool, narrow: bool) -> bytes:
    return plots_of(job)[name].image(job.finished(), extension, dark, narrow)


def draw_series_plot(document: dict[str, Any], name: str, extension: str) -> bytes:
    if name not in (plots := series_plots(document)):
        raise Fault(404, "not_found", unknown_name("plot", name, plots))
    return plots[name].image(Record(document, {}), extension)


def load_plotting() -> None:
    import_module("dalib.plots.maps.drawing")
