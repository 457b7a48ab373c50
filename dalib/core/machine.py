"""What this process may use of the machine, and the threads that use it.

loky's `cpu_count` reads only the topmost cgroup, and so misses the limit of a job or a service.
Work is cut into the same spans for any number of threads, so the bytes do not change.
"""

import ast
import ctypes
import gc
import math
import os
import re
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")
Setting = Callable[[], AbstractContextManager[Any]]

_FILES_AT_ONCE = 4
_FILES = {  # in cgroups of version 2 and 1: a limit, and after it what that is divided by
    "memory": (("memory.max",), ("memory.high",), ("memory.limit_in_bytes",)),
    "cpu": (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")),
}


@dataclass(frozen=True, order=True)
class CgroupLimit:
    amount: float = math.inf  # bytes, or cores
    group: int = 0  # the inode of the cgroup that sets it, which is the same in any container


def _groups(controller: str, proc: Path) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, as far as they are mounted."""
    lines = (line.split(":", 2) for line in (proc / "cgroup").read_text().splitlines())
    paths = {name: Path(path) for _, names, path in lines for name in names.split(",")}
    for line in (proc / "mountinfo").read_text(errors="replace").splitlines():
        fields, _, about = line.partition(" - ")
        kind, options = about.split()[0], about.split()[-1].split(",")
        name = {"cgroup2": "", "cgroup": controller if controller in options else None}.get(kind)
        if name is not None and name in paths:
            plain = (re.sub(r"\\(\d{3})", lambda m: chr(int(m[1], 8)), f) for f in fields.split())
            root, mounted = map(Path, list(plain)[3:5])
            below = paths[name].relative_to(root) if paths[name].is_relative_to(root) else Path()
            yield from (mounted / path for path in (below, *below.parents))


@cache
def limit_of(controller: str, proc: Path = Path("/proc/self")) -> CgroupLimit:
    """The tightest limit on "memory" or on "cpu"."""
    limits = [CgroupLimit()]
    with suppress(OSError):
        for folder in _groups(controller, proc):
            for names in _FILES[controller]:
                with suppress(OSError, ValueError):  # "max" is none
                    words = " ".join((folder / name).read_text() for name in names).split()
                    amount = int(words[0]) / int([*words, "1"][1])
                    if 0 < amount < 2**60:
                        limits.append(CgroupLimit(amount, folder.stat().st_ino))
    return min(limits)


def allowed_cores() -> list[int]:
    """The CPU affinity, which is empty where the system does not tell it."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def available_cores() -> int:
    """How many threads can compute at once."""
    return math.ceil(min(len(allowed_cores()) or os.cpu_count() or 1, limit_of("cpu").amount))


def available_memory() -> int:
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return int(min(installed, limit_of("memory").amount))


def keep_freed_memory() -> None:
    """Or glibc hands back the memory of each block, to fault it in anew. Not for a user's process."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(-1, 1 << 28)  # M_TRIM_THRESHOLD
        if not mallopt(-3, 1 << 27):  # M_MMAP_THRESHOLD, just above a block of member files
            mallopt(-3, 1 << 25)  # the most that an older glibc takes


def process_wide(setting: Setting) -> Setting:
    """The first caller in makes the setting, and the last one out undoes it.

    If each did both, the last one out would put back what an earlier one had set.
    """
    lock, made, holders = threading.Lock(), ExitStack(), 0

    @contextmanager
    def held() -> Iterator[None]:
        nonlocal holders
        with lock:
            if not holders:
                made.enter_context(setting())
            holders += 1
        try:
            yield
        finally:
            with lock:
                holders -= 1
                if not holders:
                    made.close()

    return held


@process_wide
def no_warnings() -> AbstractContextManager[Any]:
    return warnings.catch_warnings(action="ignore")


def _pool(threads: int) -> ThreadPoolExecutor:
    """Each thread has its own share of the allowed cores, if those divide evenly.

    On a virtual machine, Linux keeps threads that often wake each other on one core.
    """
    cores, errors = allowed_cores(), np.geterr()
    divide_evenly = bool(cores) and not len(cores) % threads
    shares = [cores[i::threads] for i in range(threads) if divide_evenly]

    def begin() -> None:
        np.seterr(**errors)
        if shares:
            with suppress(OSError):
                os.sched_setaffinity(0, shares.pop())

    return ThreadPoolExecutor(threads, initializer=begin)


def in_spans(work: Callable[[int, int], Any], total: int, span: int, threads: int) -> None:
    """Call work(start, stop) for consecutive spans of range(total)."""
    starts = range(0, total, span)
    if threads == 1 or len(starts) <= 1:
        for start in starts:
            work(start, min(start + span, total))
        return
    with _pool(min(threads, len(starts))) as pool:
        list(pool.map(lambda start: work(start, min(start + span, total)), starts))


def in_order(work: Callable[[int], T], count: int, threads: int) -> Generator[T]:
    """Yield work(0), work(1) and so on. Only a few are begun ahead of the one that is awaited."""
    if threads == 1:
        yield from map(work, range(count))
        return
    begun = deque[Future[T]]()
    with _pool(threads) as pool:
        for index in range(count):
            begun.append(pool.submit(work, index))
            if len(begun) > threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()


def of_files(work: Callable[[S], T], files: Sequence[S], spare: int = 0) -> list[T]:
    """Map `work` over a few files at a time. This is copying, so `threads` sets it no limit.

    `spare` cores are left to other work.
    """
    at_once = max(min(available_cores() - spare, len(files), _FILES_AT_ONCE), 1)
    return list(in_order(lambda index: work(files[index]), len(files), at_once))


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)

    return ThreadpoolController()


@process_wide
def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread, since its threads change the order of sums."""
    return _libraries().limit(limits=1)


_IS_SAFE = sys.version_info >= (3, 11, 8)
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def undisturbed() -> Iterator[None]:
    """Guard Python's parser, which reads docstrings and the headers of .npy files.

    Before 3.11.8 all threads share one count of its depth (CPython issue 106905). A garbage collection
    in the middle of a parse can hand over to another thread, and if that parses too, the first fails.
    """
    if _IS_SAFE:
        yield
        return
    with _ONE_AT_A_TIME:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


def shield_parser() -> None:
    """Cover NumPy's and pydantic's calls too. For a process of the server, never for a user's."""
    if not _IS_SAFE:
        ast.parse = undisturbed()(ast.parse)
