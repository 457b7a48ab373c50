"""Threads. Work is cut into the same pieces for any number of them, so the bytes do not change."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from dalib.core.machine import allowed_cores, available_cores
from dalib.core.process_wide import process_wide

S = TypeVar("S")
T = TypeVar("T")
_FILES_AT_ONCE = 4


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


def in_pieces(work: Callable[[int, int], Any], total: int, piece: int, threads: int) -> None:
    """Call work(start, stop) for consecutive pieces of range(total)."""
    if 0 < total <= piece:
        work(0, total)
        return
    starts = range(0, total, piece)
    if threads == 1 or not starts:
        for start in starts:
            work(start, min(start + piece, total))
        return
    with _pool(min(threads, len(starts))) as pool:
        list(pool.map(lambda start: work(start, min(start + piece, total)), starts))


def in_order(work: Callable[[int], T], count: int, threads: int) -> Iterator[T]:
    """work(0), work(1) and so on. Only a few are begun ahead of the one that is awaited."""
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
    """A few at a time. This is copying, so the number of threads that may compute is no limit.

    `spare` cores are left to other work.
    """
    at_once = max(min(available_cores() - spare, len(files), _FILES_AT_ONCE), 1)
    return list(in_order(lambda index: work(files[index]), len(files), at_once))


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)

    return ThreadpoolController()


@process_wide
def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread, since its threads change the order of sums."""
    return _libraries().limit(limits=1)
