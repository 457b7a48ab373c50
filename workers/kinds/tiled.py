"""The files of an analysis that is split into tiles."""

import shutil
import time

from dalib import Analysis
from dalib.analysis.request import Request
from dalib.analysis.tiles import FIELDS, STATE_ARRAYS, Plan, prepare
from workers.kinds.base import Task
from workers.store.bundle import link_file, load_array


def write_plan(task: Task, request: Request, count: int, additions: dict[str, object]) -> None:
    document, arrays = prepare(request, count)
    for name in STATE_ARRAYS & request.arrays.keys():
        stored = task.job.inputs.arrays.get(name)
        if (
            stored is not None
            and stored.__array_interface__ == request.arrays[name].__array_interface__
        ):
            link_file(task.job.inputs.path(name), task.out.path(name))
        else:  # it came out of another kind of file
            arrays[name] = request.arrays[name]
    task.out.write(document | {"additions": additions, "planned_at": time.time()}, arrays)


def _plan(task: Task) -> Plan:
    return Plan(task.job.plan.document, task.job.plan.arrays)


def analyse_tile(task: Task, index: int) -> None:
    task.out.write(*_plan(task).analyse(index, task.threads))


def join(task: Task) -> Analysis:
    """Write the arrays of the state, and return the rest of the result."""
    plan, job = _plan(task), task.job
    count, shape = plan.document["parts"], plan.arrays["background"].shape
    for name in ("analysis", *FIELDS):
        paths = [job.part(index).path(name) for index in range(count)]
        dtype, whole = load_array(paths[0]).dtype, shape if name == "analysis" else shape[1:]
        rows = range(shape[0]) if name == "analysis" else [slice(None)]
        task.out.write_pieces(
            name, whole, dtype, (load_array(path)[row] for row in rows for path in paths)
        )
    if (view := job.plan.folder / "view").exists():
        shutil.copytree(view, task.out.folder / "view")
    result = plan.join(
        ((part.document, part.arrays) for part in map(job.part, range(count))), task.threads
    )
    result.provenance["timings"] = {"analysis": time.time() - plan.document["planned_at"]}
    return result
