"""dalib's records on disk, by which the steps of a tiled analysis hand on their work.

Only the code that packed a record can unpack it, and `stamp` names that code. A record's arrays lie
in one file, but those that are mapped from the job's input files are only pointed to.
"""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import IO, Any

import numpy as np
from scipy.sparse import csr_array, issparse

import dalib
from dalib.core.mapped import in_blocks, map_bytes, mapping_of, seek_aligned, write_values
from dalib.core.options import Options
from dalib.core.types import Array
from workers.store.bundle import MAP_ABOVE, Bundle

_ARRAYS = "arrays.bin"


@functools.cache
def stamp() -> str:
    """Return a digest of the code that defines the records, and of the code that stores them."""
    folders = Path(dalib.__file__).parent, Path(__file__).parent
    sources = (path for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def pack(record: Any) -> tuple[Any, dict[str, Array]]:
    """Split nested dataclasses, options, sparse matrices and containers into JSON and arrays."""
    arrays: dict[int, tuple[str, Array]] = {}

    def packed(value: Any) -> Any:
        kind = f"{type(value).__module__}:{type(value).__name__}"
        if isinstance(value, np.ndarray):
            return {"array": arrays.setdefault(id(value), (str(len(arrays)), value))[0]}
        if issparse(value):
            return {"sparse": packed([value.data, value.indices, value.indptr, value.shape])}
        if isinstance(value, np.dtype):
            return {"dtype": value.str}
        if isinstance(value, Options):
            return {"options": [kind, value.model_dump(mode="json")]}
        if is_dataclass(value):
            return {"record": [kind, [packed(getattr(value, f.name)) for f in fields(value)]]}
        if isinstance(value, dict):
            return {"dict": {key: packed(item) for key, item in value.items()}}
        if isinstance(value, tuple):
            return {"tuple": packed(list(value))}
        if isinstance(value, list):
            return [packed(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    return packed(record), dict(arrays.values())


def _dalib_class(name: str) -> Any:
    kind = resolve_name(name) if name.startswith("dalib.") else None
    if not isinstance(kind, type) or not (is_dataclass(kind) or issubclass(kind, Options)):
        raise TypeError(f"{name} is not a record of dalib")
    return kind


def unpack(document: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(document, list):
        return [unpack(item, arrays) for item in document]
    if not isinstance(document, dict):
        return document
    match next(iter(document.items())):
        case "array", name:
            return arrays[name]
        case "sparse", parts:
            *lists, shape = unpack(parts, arrays)
            return csr_array(tuple(lists), shape=shape)
        case "dtype", code:
            return np.dtype(code)
        case "options", [kind, values]:
            return _dalib_class(kind).parse(values)
        case "record", [kind, values]:
            return _dalib_class(kind)(*unpack(values, arrays))
        case "dict", items:
            return {key: unpack(item, arrays) for key, item in items.items()}
        case _, items:
            return tuple(unpack(items, arrays))


def is_current(bundle: Bundle) -> bool:
    """Whether a plan or a tile was written by this very code, so that it can be taken up."""
    return bundle.document.get("stamp") == stamp()


def _stored(array: Array, inputs: dict[Path, int], file: IO[bytes]) -> list[Any]:
    """Return the array's input file, or -1 for `file`, and its offset, strides, shape and type."""
    about = [array.shape, array.dtype.str]
    mapping, offset = mapping_of(array)
    source = Path(mapping.filename).resolve() if getattr(mapping, "filename", None) else None
    if source in inputs:
        return [inputs[source], offset, array.strides, *about]
    offset = seek_aligned(file)
    if array.size and not any(array.strides):  # a constant
        write_values(file, np.array(array.flat[:1]))
        return [-1, offset, array.strides, *about]
    for values in in_blocks(array):
        write_values(file, values)
    return [-1, offset if array.size else 0, None, *about]


def write_record(out: Bundle, record: Any, inputs: Sequence[Path] = (), **about: Any) -> None:
    packed, arrays = pack(record)
    numbers = {path.resolve(): number for number, path in enumerate(inputs)}
    with (out.folder / _ARRAYS).open("wb") as file:
        stored = {name: _stored(array, numbers, file) for name, array in arrays.items()}
        file.write(b"\0")  # an empty file cannot be mapped
    out.write(about | {"stamp": stamp(), "record": packed, "arrays": stored})


def read_record(bundle: Bundle, inputs: Sequence[Path] = ()) -> Any:
    paths, stored = [*inputs, bundle.folder / _ARRAYS], bundle.document["arrays"]
    files = {number: map_bytes(paths[number]) for number in {entry[0] for entry in stored.values()}}
    arrays = {}
    for name, (number, offset, strides, shape, dtype) in stored.items():
        array = np.ndarray(shape, dtype, files[number], offset, strides)
        arrays[name] = array.copy() if number < 0 and array.nbytes < MAP_ABOVE else array
    return unpack(bundle.document["record"], arrays)
