"""How much memory Python allocates during a call."""

import tracemalloc


def least_peak(call):
    """Return the least peak of `call(0)`, `call(1)` and `call(2)`, in bytes.

    Any one of them may also pay for an import, or for Python's regrown table of interned strings.
    """

    def peak(turn):
        tracemalloc.start()
        try:
            call(turn)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    return min(map(peak, range(3)))
