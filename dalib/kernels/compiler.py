"""The ways in which a function is handed to numba.

Machine code is kept by `Cache`. numba's `cache=True` cannot read from a folder that it cannot write
to, as in a read-only image, and takes a third of a second more to load.
"""

import hashlib
import os
import pickle
import secrets
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import parse_assembly
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import register_jitable

from dalib.version import __version__

_HERE = Path(__file__).parent
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py"))))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _name() -> str:
    """The name of the folder for this very code on this kind of processor."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    versions = __version__, numba.__version__, sys.implementation.cache_tag
    return _digest(_SOURCES.hexdigest(), versions, processor)


def _folders(create: bool = False) -> Iterator[Path]:
    """The folders of the cache. All are read, and the first that allows it is written to."""
    if chosen := getattr(numba.config, "CACHE_DIR", ""):
        yield Path(chosen, _name())
    yield _HERE / "__pycache__" / _name()
    with suppress(RuntimeError):  # there is no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "assimd", _name())
    with suppress(OSError):
        private = Path(tempfile.gettempdir(), f"assimd-kernels-{os.geteuid()}")
        if create:
            private.mkdir(0o700, exist_ok=True)
        status = private.lstat()  # what is loaded is run, so no other account may have put it there
        if status.st_uid == os.geteuid() and status.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700:
            yield private / _name()


class Cache(NullCache):  # type: ignore[misc]
    """A file for each signature of one kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def _file(self, signature: Any) -> str:
        return f"{self._stem}-{_digest(str(signature))}.kernel"

    def has_any(self) -> bool:
        for folder in _folders():
            with suppress(OSError):
                if any(folder.glob(f"{self._stem}-*.kernel")):
                    return True
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # numba would load all that it compiles with, for 0.1 s
        for folder in _folders():
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                data = (folder / self._file(signature)).read_bytes()
                stored, library, entry, *rest = pickle.loads(data)
                if stored == signature:
                    # numba would take the name from the bitcode.
                    context.codegen()._engine._defined_symbols.add(entry.llvm_cpython_wrapper_name)
                    return CompileResult._rebuild(context, library, entry, *rest)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        (name, kind, (machine_code, _)), *rest, environments = compiled._reduce()
        # The bitcode is most of the time to load, and serves only compiled callers.
        library = name, kind, (machine_code, parse_assembly("").as_bitcode())
        # Each would import the module of its function. Only one with constants is ever consulted.
        data = dumps((signature, library, *rest, tuple(env for env in environments if env.consts)))
        for folder in _folders(create=True):
            draft = folder / f".{secrets.token_hex(8)}"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(data)
                draft.replace(folder / self._file(signature))
                return
            except OSError:
                with suppress(OSError):
                    draft.unlink()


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
