"""An experiment on this machine's cores, with no server."""

import os
import signal
import tempfile
import warnings
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future, wait
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from loky import ProcessPoolExecutor

from dalib.analysis.request import draw_seed
from dalib.core.result import Record
from dalib.experiments import presets
from dalib.experiments.running import run_unit, study_of, summarise
from dalib.experiments.study import Monitor, Study, Unit
from dalib.models.own import Own, as_data, known

Progress = Callable[[float], None]
Units = Generator[Unit, None, None]

_WORTH_PROCESSES = 5e8  # of work: about the second that they take to start
_AHEAD = 64  # units for each process that are begun before an earlier one is done
_IDLE_SECONDS = 60


def _in_turn(study: Study, threads: int, progress: Progress) -> Units:
    count = study.count_units()
    for index in range(count):

        def show(fraction: float, index: int = index) -> None:
            progress((index + fraction) / count)

        yield run_unit(study, index, Monitor(show, threads=threads))


_given: dict[str, Any] = {}  # in a process of the pool


def _begin(packed: bytes, path: Path, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends this process
    _given.update(packed=packed, done=np.memmap(path, np.float32, "r+"), parent=parent)


def _run(index: int, threads: int) -> Unit:
    def progress(fraction: float) -> None:
        if os.getppid() != _given["parent"]:
            os._exit(1)
        _given["done"][index] = fraction

    if "study" not in _given:  # here, so that an error reaches the caller
        spec, _given["own"] = cloudpickle.loads(_given["packed"])
        with known(_given["own"]):
            _given["study"] = study_of(spec)
    with known(_given["own"]):
        unit = run_unit(_given["study"], index, Monitor(progress, threads=threads))
    progress(1)
    return unit


def _in_processes(packed: bytes, count: int, cores: int, progress: Progress) -> Units:
    processes = min(cores, count)
    with tempfile.TemporaryDirectory() as folder:
        done = np.memmap(path := Path(folder, "done"), np.float32, "w+", shape=count)
        pool = ProcessPoolExecutor(
            processes,
            timeout=_IDLE_SECONDS,
            initializer=_begin,
            initargs=(packed, path, os.getpid()),
        )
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


def _units(spec: Mapping[str, Any], own: Own, cores: int, progress: Progress) -> Units:
    study = study_of(spec)
    study.check()
    count = study.count_units()
    if min(count, cores) > 1 and (own or study.size().work > _WORTH_PROCESSES):
        try:
            return _in_processes(cloudpickle.dumps((spec, own)), count, cores, progress)
        except Exception as error:  # pickling runs code of the caller's
            message = (
                f"The runs take turns, since other processes cannot be given the model: {error}"
            )
            warnings.warn(message, stacklevel=4)
    return _in_turn(study, cores, progress)


def run_here(request: Mapping[str, Any], cores: int, progress: Progress) -> Record:
    """The request may hold models, options and NumPy's numbers."""
    spec, own = as_data(request)
    if presets.expand(spec).get("seed") is None:
        spec["seed"] = draw_seed()
    with known(own), closing(_units(spec, own, cores, progress)) as units:
        record = summarise(spec, units)
    progress(1)
    return record
