"""The ways in which a function is handed to numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from dalib.kernels.cache import Cache

F = TypeVar("F", bound=Callable[..., Any])

KERNELS: list[Any] = []
"""Every entry point, so that a test can see whether one was compiled after the warm-up."""


def kernel(function: F) -> F:
    """Compile an entry point that only Python calls, and keep the machine code on disk."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    compiled._cache = Cache(function)
    KERNELS.append(compiled)
    return cast(F, compiled)


def is_compiled() -> bool:
    """Whether every kernel has machine code on disk."""
    return all(compiled._cache.has_any() for compiled in KERNELS)


def helper(function: F) -> F:
    """Let kernels call this function. Called from Python, it stays plain Python."""
    return cast(F, register_jitable(error_model="numpy")(function))


def inner(function: F) -> F:
    """A helper that neither makes nor returns an array, and so need not count references to any.

    The counts are atomic, which is slow in a hot loop, and more so between threads.
    Array methods such as `max` make an array on the way, and so cannot be used here.
    """
    return cast(F, register_jitable(error_model="numpy", _nrt=False)(function))
