"""From an experiment's request to its result, whoever runs the units between."""

import os
import signal
import tempfile
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from loky import ProcessPoolExecutor

from dalib.analysis.arrays import draw_seed
from dalib.core.errors import InputError, unknown_name
from dalib.core.limits import Limits
from dalib.core.machine import serial_blas
from dalib.core.options import plain
from dalib.core.result import Record
from dalib.experiments import presets
from dalib.experiments.error_growth import ErrorGrowth
from dalib.experiments.negentropy import Negentropy
from dalib.experiments.oscillator_skill import OscillatorSkill
from dalib.experiments.outliers import Influence, Robustness
from dalib.experiments.study import Monitor, Study, Unit
from dalib.experiments.twin.study import Twin
from dalib.models.custom import ModelClasses, as_data, known
from dalib.version import __version__

STUDIES: dict[str, type[Study]] = {
    study.model_fields["kind"].default: study
    for study in (Twin, Robustness, Influence, OscillatorSkill, ErrorGrowth, Negentropy)
}

Progress = Callable[[float], None]
Units = Generator[Unit, None, None]

_WORTH_PROCESSES = 5e8  # of work: about the second that they take to start
_AHEAD = 64  # units for each process that are begun before an earlier one is done
_IDLE_SECONDS = 60


def study_of(spec: Mapping[str, Any]) -> Study:
    """Read a request that may name a preset."""
    request = presets.expand(spec)
    kind = request.get("kind", "twin")
    if not isinstance(kind, str) or kind not in STUDIES:
        raise InputError(unknown_name("kind", kind, STUDIES), field="kind", code="unknown_name")
    return STUDIES[kind].parse(request)


def run_unit(study: Study, index: int, monitor: Monitor) -> Unit:
    with serial_blas(), np.errstate(all="ignore"):
        return study.run_unit(index, monitor)


def summarise(spec: Mapping[str, Any], units: Iterator[Unit]) -> Record:
    """The result of a request, from all its units in order."""
    study = study_of(spec)
    with np.errstate(all="ignore"):
        document, arrays = study.summarise(units)
    document = {"kind": study.kind} | plain(document)
    document["published"] = presets.compare(spec, document)
    document["provenance"] = {
        "request": presets.expand(spec),
        "preset": spec.get("preset"),
        "seed": study.seed,
        "version": __version__,
    }
    return Record(document, arrays)


def _in_turn(study: Study, threads: int, progress: Progress) -> Units:
    def show(index: int, fraction: float) -> None:
        progress((index + fraction) / count)

    for index in range(count := study.count_units()):
        yield run_unit(study, index, Monitor(partial(show, index), threads=threads))


_process: dict[str, Any] = {}  # what a process of the pool keeps between units


def _begin(packed: bytes, path: Path, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends this process
    _process.update(packed=packed, done=np.memmap(path, np.float32, "r+"), parent=parent)


def _run(index: int, threads: int) -> Unit:
    def progress(fraction: float) -> None:
        if os.getppid() != _process["parent"]:
            os._exit(1)
        _process["done"][index] = fraction

    if "study" not in _process:  # here, so that an error reaches the caller
        spec, _process["models"] = cloudpickle.loads(_process["packed"])
        with known(_process["models"]):
            _process["study"] = study_of(spec)
    with known(_process["models"]):
        unit = run_unit(_process["study"], index, Monitor(progress, threads=threads))
    progress(1)
    return unit


def _in_pool(packed: bytes, count: int, processes: int, cores: int, progress: Progress) -> Units:
    with tempfile.TemporaryDirectory() as folder:
        done = np.memmap(path := Path(folder, "done"), np.float32, "w+", shape=count)
        beginning = {"initializer": _begin, "initargs": (packed, path, os.getpid())}
        pool = ProcessPoolExecutor(processes, timeout=_IDLE_SECONDS, **beginning)
        try:
            futures = (pool.submit(_run, index, cores // processes) for index in range(count))
            begun: deque[Future[Unit]] = deque(islice(futures, _AHEAD * processes))
            while begun:
                if wait([begun[0]], 0.1).done:
                    yield begun.popleft().result()
                    begun.extend(islice(futures, 1))
                progress(float(done.mean()))
        finally:
            pool.shutdown(kill_workers=True)


def _units(spec: Mapping[str, Any], custom: ModelClasses, cores: int, progress: Progress) -> Units:
    study, limits = study_of(spec), Limits.of_this_process()
    cost, count = study.cost_within(limits), study.count_units()
    study.check()
    fitting = (limits.max_job_memory or 0) // max(cost.memory, 1)  # the processes share the memory
    processes = int(min(count, cores, fitting))
    if processes > 1 and (custom or cost.work > _WORTH_PROCESSES):
        try:
            packed = cloudpickle.dumps((spec, custom))
        except Exception as error:  # pickling runs code of the caller's
            cause = f"other processes cannot be given the model: {error}"
            warnings.warn(f"The runs take turns, since {cause}", stacklevel=4)
        else:
            return _in_pool(packed, count, processes, cores, progress)
    return _in_turn(study, cores, progress)


def run_here(request: Mapping[str, Any], cores: int, progress: Progress) -> Record:
    """Run an experiment with no server. The request may hold models, options and NumPy's numbers."""
    spec, custom = as_data(request, Limits.of_this_process())
    if presets.expand(spec).get("seed") is None:
        spec["seed"] = draw_seed()
    with known(custom), closing(_units(spec, custom, cores, progress)) as units:
        record = summarise(spec, units)
    progress(1)
    return record
