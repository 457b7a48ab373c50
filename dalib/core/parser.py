"""Python's own parser, which reads docstrings and the headers of .npy files, among threads.

Before 3.11.8 all threads share one count of its depth (CPython issue 106905). A garbage collection
in the middle of a parse can hand over to another thread, and if that parses too, the first fails.
"""

import ast
import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_IS_SAFE = sys.version_info >= (3, 11, 8)
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def undisturbed() -> Iterator[None]:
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
