"""JSON in and out. Bare NaN is read as missing, and a missing value is written as null."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import orjson
from pydantic_core import from_json

from dalib.core.errors import InputError, quoted
from dalib.core.limits import Limits
from dalib.core.types import Array
from dalib.formats.sniffing import decode

_STRING = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)(?=\s*+(:)?)', re.DOTALL)  # and a key's colon
_ALL_BUT_STRUCTURE = bytes(set(range(256)) - set(b"[]{}:"))
_VALUES_AT_ONCE = 1 << 15  # the encoder holds the GIL, so it is given little at a time


def to_json(value: Any) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)


def _malformed(detail: str) -> InputError:
    return InputError(detail, code="invalid_json")


def _refuse_repeated_keys(data: bytes, structure: bytes, name: str) -> None:
    """The parser lets the last of two equal keys win in silence."""
    keys = (from_json(match[1]) for match in _STRING.finditer(data) if match[2])
    objects: list[set[str]] = []
    for mark in structure.translate(None, b"[]").decode():
        if mark == "{":
            objects.append(set())
        elif mark == "}":
            objects.pop()
        elif (key := next(keys)) in objects[-1]:
            raise _malformed(f"{name} gives {quoted(key)} twice in one object.")
        else:
            objects[-1].add(key)


def _within_64_bits(value: Any) -> Any:
    """Make floats of longer integers, such as JavaScript's 1e20, which `to_json` cannot write."""
    if isinstance(value, dict):
        return {key: _within_64_bits(item) for key, item in value.items()}
    if isinstance(value, list) and set(map(type, value)) != {float}:
        value[:] = (item if type(item) is float else _within_64_bits(item) for item in value)
    return float(str(value)) if type(value) is int and not -(2**63) <= value < 2**64 else value


def read_json(data: bytes, name: str, limits: Limits) -> Any:
    """Parse JSON in any encoding. `name` stands for it in messages."""
    data = decode(data)[0].encode()
    structure = _STRING.sub(b"", data).translate(None, _ALL_BUT_STRUCTURE)
    steps = structure.translate(bytes.maketrans(b"[{]}:", b"\1\1\xff\xff\0"))
    depth = np.cumsum(np.frombuffer(steps, np.int8), dtype=np.int32).max(initial=0)
    limits.check("max_json_depth", depth := int(depth), f"{name} is nested {depth} deep")
    try:
        value = from_json(data, allow_inf_nan=True)
    except ValueError as error:
        cause, line, column = re.split(r" at line | column ", str(error))
        text = data.split(b"\n", int(line))[int(line) - 1]
        near = text[max(int(column) - 10, 0) : int(column) + 20].decode(errors="ignore")
        cause = "half of a surrogate pair" if "hex escape" in cause else cause
        where = f"line {line}, column {column}, near {quoted(near)}"
        raise _malformed(f"{name} is not valid JSON: {cause} at {where}.") from None
    _refuse_repeated_keys(data, structure, name)
    return _within_64_bits(value)


def read_object(data: bytes, name: str, limits: Limits) -> dict[str, Any]:
    value = read_json(data, name, limits)
    if not isinstance(value, dict):
        raise _malformed(f"{name} must be a JSON object, but it is {quoted(value)}.")
    return value


def _array_chunks(values: Array) -> Iterator[bytes]:
    if values.size <= _VALUES_AT_ONCE:
        # float32 is widened, so that a reader of doubles gets the very value.
        plain = np.asarray(values, np.float64 if values.dtype.kind == "f" else None, order="C")
        yield to_json(plain if plain.ndim and plain.size else plain.tolist())
        return
    rows = _VALUES_AT_ONCE // (values.size // len(values))
    for start in range(0, len(values), rows or 1):
        yield b"," if start else b"["
        if rows:
            yield b"".join(_array_chunks(values[start : start + rows]))[1:-1]
        else:
            yield from _array_chunks(values[start])
    yield b"]"


def write_json(arrays: Mapping[str, Array], document: Mapping[str, Any]) -> Iterator[bytes]:
    """Write one object with the document's entries and the arrays, a little at a time."""
    yield to_json(document)[:-1]
    for position, (name, values) in enumerate(arrays.items()):
        yield (b"," if document or position else b"") + to_json(name) + b":"
        yield from _array_chunks(values)
    yield b"}"
