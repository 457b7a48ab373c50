"""A cycle's runs of the model, as jobs of submitit on this machine or on Slurm."""

import math
import os
import shlex
import signal
import subprocess
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import chdir, suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import cloudpickle
import psutil
import submitit
import xxhash
from submitit.core.utils import FailedJobError, UncompletedJobError

from assimd.cycling import step as step_module
from assimd.cycling.settings import Run
from assimd.cycling.step import Step, end_processes
from assimd.errors import JobFailed
from dalib.core.machine import available_cores

cloudpickle.register_pickle_by_value(step_module)

Job = submitit.Job[str]
_PYTHON = f"{shlex.quote(sys.executable)} -P"
_BETWEEN_LISTINGS = 5  # seconds, to spare Slurm's controller


class Local:
    """`name` tells a run's jobs from all others, and `tell` takes a line for the user."""

    def __init__(self, run: Run, name: str, tell: Callable[[str], None]) -> None:
        self.run, self.name, self.tell = run, name, tell

    @property
    def at_once(self) -> float:
        return self.run.at_once or available_cores()

    def executor(self, folder: str) -> submitit.Executor:
        executor = submitit.LocalExecutor(folder, python=_PYTHON)
        executor.update_parameters(timeout_min=10**7, stderr_to_stdout=True)
        return executor

    def ended(self, jobs: list[Job]) -> list[Job]:
        return [job for job in jobs if job.done()]

    def wait_for_earlier(self) -> None:
        """Those of a killed command hold their steps' locks, so the new jobs wait for them."""

    def stop(self, jobs: list[Job]) -> None:
        processes = []
        for job in (job for job in jobs if not job.done()):
            with suppress(psutil.Error):
                processes += [first := psutil.Process(int(job.job_id)), *first.children(True)]
        end_processes(processes)


class Slurm(Local):
    """submitit would ask `sacct` how a job is doing, which needs a database. Every Slurm has `squeue`."""

    _listed_at = -math.inf

    @property
    def at_once(self) -> float:
        return self.run.at_once or math.inf

    def executor(self, folder: str) -> submitit.Executor:
        run, executor = self.run, submitit.SlurmExecutor(folder, python=_PYTHON)
        executor.update_parameters(
            job_name=self.name,
            partition=run.partition,
            account=run.account,
            cpus_per_task=run.cores,
            time=run.minutes and math.ceil(run.minutes),
            additional_parameters=run.sbatch,
            use_srun=False,  # the model may call it
            signal_delay_s=0,
            wckey=None,
            stderr_to_stdout=True,
        )
        return executor

    def _ask(self, *command: str) -> str:
        whose = f"--name={self.name}", f"--user={os.getuid()}"
        try:
            done = subprocess.run([*command, *whose], capture_output=True, text=True)
        except FileNotFoundError:
            raise JobFailed(f"run.scheduler is slurm, but there is no {command[0]} here.") from None
        if done.returncode:
            raise JobFailed(f"{command[0]} failed: {' '.join(done.stderr.split())}")
        return done.stdout

    def _in_queue(self) -> list[str]:
        self._listed_at = time.monotonic()
        return self._ask("squeue", "--noheader", "--format=%i").split()

    def ended(self, jobs: list[Job]) -> list[Job]:
        ended = [job for job in jobs if job.paths.result_pickle.exists()]
        if ended or time.monotonic() < self._listed_at + _BETWEEN_LISTINGS:
            return ended
        try:
            listed = self._in_queue()
        except JobFailed as error:  # a busy controller is no reason to give up the jobs
            self.tell(f"warning: {error}")
            return []
        return [job for job in jobs if job.job_id not in listed]

    def wait_for_earlier(self) -> None:
        if listed := self._in_queue():
            self.tell(f"Waiting for Slurm's jobs {', '.join(listed)}, of an earlier command.")
        while listed and self._in_queue():
            time.sleep(_BETWEEN_LISTINGS)

    def stop(self, jobs: list[Job]) -> None:
        self._ask("scancel")
        while self._in_queue():
            time.sleep(1)


def scheduler_for(run: Run, folder: Path, tell: Callable[[str], None]) -> Local:
    name = f"assimd-{xxhash.xxh3_64_hexdigest(bytes(folder.resolve()))}"
    return (Slurm if run.scheduler == "slurm" else Local)(run, name, tell)


def _submit(executor: submitit.Executor, step: Step) -> Job:
    # The job's processes inherit the mask. Ctrl-C is then the command's to handle, with no traceback.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        with chdir(executor.folder):  # where no script of the user's can pass for a module
            return executor.submit(step.advance, os.environ.get("CUDA_VISIBLE_DEVICES"))
    except FailedJobError as error:
        raise JobFailed(f"Slurm refused the job: {' '.join(str(error).split())}") from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _failure(job: Job, step: Step) -> str:
    """Return what went wrong, and note it in the log."""
    failure: Any = None
    with suppress(UncompletedJobError):
        failure = job.result() if job.paths.result_pickle.exists() else None
    if not failure:
        failure = "was stopped from outside"
        step.note(f"The job {job.job_id} left this:\n{job.stdout() or ''}")
    step.note(f"The model {failure}.")
    return failure


def advance_all(
    steps: Sequence[Step], scheduler: Local, folder: Path, show: Callable[[int], None]
) -> None:
    """Make each step that has not been made. `show` takes the number that are done.

    After a step's last try no other is begun, but those that are running may finish.
    """
    waiting = deque(step for step in steps if step.outcome() is None)
    for step in (step for step in waiting if not step.settle()):
        scheduler.tell(f"Waiting for the model in {step.name}, which still runs: see {step.log}")
    executor = scheduler.executor(mkdtemp(dir=folder, prefix="jobs-"))
    running: dict[Job, Step] = {}
    tries, last_word = Counter[str](), ""
    try:
        while running or (waiting and not last_word):
            show(len(steps) - len(waiting) - len(running))
            if waiting and not last_word and len(running) < scheduler.at_once:
                running[_submit(executor, waiting[0])] = waiting[0]
                waiting.popleft()
                continue
            time.sleep(0.05)
            for job in scheduler.ended(list(running)):
                if (step := running.pop(job)).outcome() is not None:
                    continue
                failure = f"The model in {step.name} {_failure(job, step)}."
                step.settle()
                tries[step.name] += 1
                if tries[step.name] > scheduler.run.retries:
                    advice = "The same command goes on from here."
                    last_word = last_word or f"{failure} {advice} Its log is {step.log}"
                else:
                    scheduler.tell(f"warning: {failure} It is tried again from its restart.")
                    waiting.appendleft(step)
    except BaseException:
        scheduler.stop(list(running))
        for step in running.values():
            step.settle()
        raise
    if last_word:
        raise JobFailed(last_word, "model_failed")
