"""How much memory Python allocates during a call."""

import tracemalloc
from typing import NamedTuple


class Traced(NamedTuple):
    held: int  # bytes, while the call's result is alive
    peak: int


def least_traced(call):
    """Return the least figures of `call(0)`, `call(1)` and `call(2)`.

    Any one of them may also pay for an import, or for Python's regrown table of interned strings.
    """

    def traced(turn):
        tracemalloc.start()
        try:
            _result = call(turn)
            return tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()

    return Traced(*map(min, *map(traced, range(3))))
