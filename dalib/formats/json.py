"""JSON in and out. Bare NaN is read as missing, and a missing value is written as null."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import orjson

from dalib.core.errors import InputError, quoted
from dalib.core.types import Array
from dalib.formats.limits import Limits
from dalib.formats.text import decode

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_ALL_BUT_STRUCTURE = bytes(set(range(256)) - set(b"[]{}:"))
_VALUES_AT_ONCE = 1 << 15  # the encoder holds the GIL, so it is given little at a time


def to_json(value: Any) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)


def _malformed(detail: str) -> InputError:
    return InputError(detail, code="invalid_json")


def _count_keys(value: Any) -> int:
    if isinstance(value, dict):
        return len(value) + sum(map(_count_keys, value.values()))
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return sum(map(_count_keys, value))
    return 0


def _read_slowly(text: str, name: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise _malformed(f"{name} gives {quoted(repeated)} twice in one object.")
        return dict(pairs)

    try:
        value = json.loads(text, object_pairs_hook=unique, parse_int=_integer)
        if re.search(r"\\u[dD][89a-fA-F]", text):
            json.dumps(value, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        raise _malformed(
            f"{name} is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}, "
            f"near {quoted(text[max(error.pos - 10, 0) : error.pos + 20])}."
        ) from None
    except UnicodeEncodeError:
        raise _malformed(f"{name} holds half of a surrogate pair, which is not text.") from None
    return value


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 21 and -(2**63) <= int(digits) < 2**64 else float(digits)


def read_json(data: bytes, name: str, limits: Limits) -> Any:
    text, _ = decode(data, name)
    data = text.encode()
    structure = np.frombuffer(_STRING.sub(b"", data).translate(None, _ALL_BUT_STRUCTURE), np.uint8)
    colons = structure == ord(":")
    steps = np.where((structure == ord("[")) | (structure == ord("{")), np.int8(1), np.int8(-1))
    depth = int(np.cumsum(steps[~colons], dtype=np.int32).max(initial=0))
    limits.check_depth(depth, name)
    try:
        value = orjson.loads(data)
    except orjson.JSONDecodeError:
        return _read_slowly(text, name)
    # orjson lets the last of two equal keys win in silence. A key that was lost leaves its colon.
    return value if _count_keys(value) == colons.sum() else _read_slowly(text, name)


def read_object(data: bytes, name: str, limits: Limits) -> dict[str, Any]:
    value = read_json(data, name, limits)
    if not isinstance(value, dict):
        raise _malformed(f"{name} must be a JSON object, but it is {quoted(value)}.")
    return value


def _array_pieces(values: Array) -> Iterator[bytes]:
    if values.size <= _VALUES_AT_ONCE:
        # float32 is widened, so that a reader of doubles gets the very value.
        plain = np.asarray(values, np.float64 if values.dtype.kind == "f" else None, order="C")
        yield to_json(plain if plain.ndim and plain.size else plain.tolist())
        return
    rows = _VALUES_AT_ONCE // (values.size // len(values))
    for start in range(0, len(values), rows or 1):
        yield b"," if start else b"["
        if rows:
            yield b"".join(_array_pieces(values[start : start + rows]))[1:-1]
        else:
            yield from _array_pieces(values[start])
    yield b"]"


def write_json(arrays: Mapping[str, Array], document: Mapping[str, Any]) -> Iterator[bytes]:
    """One object with the document's entries and the arrays, in pieces."""
    yield to_json(document)[:-1]
    for position, (name, values) in enumerate(arrays.items()):
        yield (b"," if document or position else b"") + to_json(name) + b":"
        yield from _array_pieces(values)
    yield b"}"
