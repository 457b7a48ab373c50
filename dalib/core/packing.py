"""dalib's own records as a JSON document and arrays, so that another process can take them up.

Only the same code can unpack them. `stamp` tells whether that is what it has.
"""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from dalib.core.options import Options
from dalib.core.types import Array


@functools.cache
def stamp() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def pack(record: Any) -> tuple[Any, dict[str, Array]]:
    """Dataclasses, options, arrays, sparse matrices, and plain values and containers of them."""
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


def _own_class(name: str) -> Any:
    found = resolve_name(name) if name.startswith("dalib.") else None
    if not isinstance(found, type) or not (is_dataclass(found) or issubclass(found, Options)):
        raise TypeError(f"{name} is not a record of dalib")
    return found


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
            return _own_class(kind).parse(values)
        case "record", [kind, values]:
            return _own_class(kind)(*unpack(values, arrays))
        case "dict", items:
            return {key: unpack(item, arrays) for key, item in items.items()}
        case _, items:
            return tuple(unpack(items, arrays))
