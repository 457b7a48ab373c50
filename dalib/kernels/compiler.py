"""The ways in which a function is handed to numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

KERNELS: list[Any] = []
"""Every entry point, so that a test can see whether one was compiled after the warm-up."""


def _cache_folder() -> str:
    # numba discards a cached kernel only when the kernel's own file changes. Kernels here call
    # across files, so the folder is named after all of them: an upgrade never runs stale code.
    here = Path(__file__).parent
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(here.glob("*.py"))))
    root = getattr(numba.config, "CACHE_DIR", "") or here / "__pycache__"
    return str(Path(root) / digest.hexdigest()[:16])


_CACHE = _cache_folder()


class _Cache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba's own first loads all that it compiles with, for a tenth of a small analysis."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def kernel(function: F) -> F:
    """Compile an entry point that Python calls, and keep the machine code on disk."""
    config: Any = numba.config
    theirs, config.CACHE_DIR = config.CACHE_DIR, _CACHE
    try:
        compiled = numba.njit(nogil=True, error_model="numpy")(function)
        compiled._cache = _Cache(function)
    finally:
        config.CACHE_DIR = theirs
    KERNELS.append(compiled)
    return cast(F, compiled)


def is_compiled() -> bool:
    """Whether every kernel has machine code on disk."""
    return all(
        any(Path(compiled.stats.cache_path).glob(f"*.{compiled.__name__}-*.nbi"))
        for compiled in KERNELS
    )


def helper(function: F) -> F:
    """Let kernels call this function. Called from Python, it stays plain Python."""
    return cast(F, register_jitable(error_model="numpy")(function))


def inner(function: F) -> F:
    """A helper that neither makes nor returns an array, and so need not count references to any.

    The counts are atomic, which is slow in a hot loop, and more so between threads.
    """
    return cast(F, register_jitable(error_model="numpy", _nrt=False)(function))
