"""The same values of each member, from memory or from the files that they are mapped from."""

from collections.abc import Sequence

import numpy as np

from dalib.core.mapped import mapping_of, read_into, taken
from dalib.core.types import Array, Ints
from dalib.kernels.reading import read_runs

_RUN = 64  # values, on average, from which runs are read: in a third of the time of mapping them


def _read(descriptor: int, offset: int, places: Ints, bounds: Ints, room: Array) -> None:
    whole = read_runs(descriptor, offset, places, bounds, room)
    for run in range(whole, len(places)):  # Python tries again, or names the error
        read_into(room[bounds[run] : bounds[run + 1]].data, descriptor, offset + places[run])


def take_each(arrays: Sequence[Array], positions: Ints, out: Array) -> None:
    """Fill a row of `out` from each of some arrays of one shape, at positions in the flat array."""
    starts = np.append(0, np.flatnonzero(np.diff(positions) != 1) + 1)
    bounds, is_long = np.append(starts, len(positions)), len(positions) >= _RUN * len(starts)
    for array, row in zip(arrays, out, strict=True):
        mapping, offset = mapping_of(array)
        if not (is_long and array.flags.c_contiguous and hasattr(mapping, "descriptor")):
            row[:] = taken(array, positions)
            continue
        stored, size = np.empty(len(positions), array.dtype), array.itemsize
        places = positions[starts].astype(np.int64) * size
        _read(mapping.descriptor, offset, places, bounds * size, stored.view(np.uint8))
        row[:] = stored
