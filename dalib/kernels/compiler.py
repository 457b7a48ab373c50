"""The ways in which a function is handed to numba.

Machine code is kept by `Cache`. numba's `cache=True` cannot read from a folder that it cannot write
to, as in a read-only image, and takes a third of a second more to load.
"""

import fcntl
import hashlib
import os
import pickle
import pkgutil
import secrets
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import IO, Any, TypeVar, cast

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
_PATIENCE = 60  # seconds to wait for another process's kernel: that process may be suspended


@dataclass
class Conduct:
    """How this process behaves when a kernel is not on disk."""

    around: Callable[[], AbstractContextManager[object]] = nullcontext
    """It is entered while the kernel is compiled or waited for, by any thread."""
    gives_way: bool = False
    """Others never wait for this process, whose priority may be too low for it to finish."""


conduct = Conduct()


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


def _wait_for(lock: IO[str]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.05)


class Cache(NullCache):  # type: ignore[misc]
    """A file for each signature of one kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def _file(self, signature: Any) -> str:
        return f"{self._stem}-{_digest(str(signature))}.kernel"

    def has(self, signature: Any = None) -> bool:
        """Whether there is a file for this signature, or with None for any."""
        pattern = f"{self._stem}-*.kernel" if signature is None else self._file(signature)
        for folder in _folders():
            with suppress(OSError):
                if any(folder.glob(pattern)):
                    return True
        return False

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait while another process compiles this kernel, and then make others wait."""
        with ExitStack() as held:
            for folder in _folders(create=True):
                with suppress(OSError):
                    folder.mkdir(parents=True, exist_ok=True)
                    _wait_for(held.enter_context((folder / f"{self._stem}.lock").open("a")))
                    break
            if conduct.gives_way:
                held.close()
            yield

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
"""The entry points of the modules that have been imported."""


def kernel(function: F) -> F:
    """Compile an entry point that only Python calls, and keep the machine code on disk."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    compiled._cache = stored = Cache(function)
    load_or_compile = compiled.compile

    def compile_in_turn(signature: Any) -> Any:
        if stored.has(signature):
            return load_or_compile(signature)
        with conduct.around(), stored.turn():
            return load_or_compile(signature)

    compiled.compile = compile_in_turn
    KERNELS.append(compiled)
    return cast(F, compiled)


def uncompiled() -> list[Any]:
    """The kernels that have no machine code on disk."""
    for module in pkgutil.iter_modules([str(_HERE)]):
        import_module(f"{__package__}.{module.name}")
    return [compiled for compiled in KERNELS if not compiled._cache.has()]


def helper(function: F) -> F:
    """Let kernels call this function. Called from Python, it stays plain Python."""
    return cast(F, register_jitable(error_model="numpy")(function))


def inner(function: F) -> F:
    """A helper that neither makes nor returns an array, and so need not count references to any.

    The counts are atomic, which is slow in a hot loop, and more so between threads.
    Array methods such as `max` make an array on the way, and so cannot be used here.
    """
    return cast(F, register_jitable(error_model="numpy", _nrt=False)(function))
