"""What one step of a tiled analysis leaves for the others: the plan, and each tile's sums.

A record's arrays lie in one file. Those that are mapped from the job's own files are only pointed to.
"""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from dalib.analysis.blocks import Blocks
from dalib.analysis.handover import Handover
from dalib.core.mapped import in_slabs, map_bytes, mapping_of, seek_aligned, write_values
from dalib.core.packing import pack, stamp, unpack
from dalib.core.types import Array
from dalib.files.prepared import Prepared
from workers.store.bundle import MAP_ABOVE, Bundle

_ARRAYS = "arrays.bin"


def is_current(bundle: Bundle) -> bool:
    """Whether a plan or a tile was written by this very code, so that it can be taken up."""
    return bundle.document.get("stamp") == stamp()


def _stored(array: Array, inputs: dict[Path, int], file: IO[bytes]) -> list[Any]:
    """Its file among the inputs, or -1 for the plan's own; and its place there."""
    about = [array.shape, array.dtype.str]
    mapping, offset = mapping_of(array)
    source = Path(mapping.filename).resolve() if getattr(mapping, "filename", None) else None
    if source in inputs:
        return [inputs[source], offset, array.strides, *about]
    offset = seek_aligned(file)
    for slab in in_slabs(array):
        write_values(file, slab)
    return [-1, offset if array.size else 0, None, *about]


def write_record(out: Bundle, record: Any, inputs: Sequence[Path] = (), **about: Any) -> None:
    packed, arrays = pack(record)
    numbers = {path.resolve(): number for number, path in enumerate(inputs)}
    with (out.folder / _ARRAYS).open("wb") as file:
        places = {name: _stored(array, numbers, file) for name, array in arrays.items()}
        file.write(b"\0")  # an empty file cannot be mapped
    out.write(about | {"stamp": stamp(), "record": packed, "places": places})


def read_record(bundle: Bundle, inputs: Sequence[Path] = ()) -> Any:
    paths, places = [*inputs, bundle.folder / _ARRAYS], bundle.document["places"]
    files = {number: map_bytes(paths[number]) for number in {own[0] for own in places.values()}}
    arrays = {}
    for name, (number, offset, strides, shape, dtype) in places.items():
        array = np.ndarray(shape, dtype, files[number], offset, strides)
        arrays[name] = array.copy() if number < 0 and array.nbytes < MAP_ABOVE else array
    return unpack(bundle.document["record"], arrays)


def write_plan(out: Bundle, prepared: Prepared, blocks: Blocks, inputs: Sequence[Path]) -> None:
    about = {"parts": len(blocks), "planned_at": time.time(), "additions": prepared.additions}
    write_record(out, Handover.of(prepared.request, blocks), inputs, **about)
