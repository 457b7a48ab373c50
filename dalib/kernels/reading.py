"""Many short reads of a file in one call. From Python, threads would trade the GIL for each."""

from numba import types

from dalib.core.types import Array, Ints
from dalib.kernels.compiler import kernel

_pread = types.ExternalFunction(
    "pread", types.intp(types.intc, types.uintp, types.intp, types.int64)
)


@kernel
def read_runs(descriptor: int, offset: int, places: Ints, bounds: Ints, room: Array) -> int:
    """Fill the bytes room[bounds[i] : bounds[i + 1]] from offset + places[i], for each run i.

    Stops at a read that fails or is short. Returns how many runs are whole.
    """
    for run in range(len(places)):
        part = room[bounds[run] : bounds[run + 1]]
        if _pread(descriptor, part.ctypes.data, len(part), offset + places[run]) != len(part):
            return run
    return len(places)
