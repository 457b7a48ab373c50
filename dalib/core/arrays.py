"""A request's arrays: each as a NumPy array or an error that names it, and their checksums."""

import sys
from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import xxhash

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.layout import Members, Points
from dalib.core.mapped import bytes_of, release
from dalib.core.options import Options, stated
from dalib.core.types import Array, Floats, Ints, Mask

OptionsT = TypeVar("OptionsT", bound=Options)

_BLOCK = 1 << 25  # bytes that are hashed at a time
_MAX_AXES = 16
_NUMBERS = (int, float, np.integer, np.floating, type(None))


def at(name: str, position: Any, shape: tuple[int, ...]) -> str:
    """`name[i, j]` for a position in the flattened array."""
    if not shape:
        return name
    return f"{name}[{', '.join(str(i) for i in np.unravel_index(int(position), shape))}]"


def refuse_where(bad: Any, values: Array, name: str, need: str) -> None:
    """Raise for the first value where `bad` holds. `need` ends the message, after "but"."""
    if np.any(bad):
        position = int(np.argmax(bad))
        value = values.flat[position]
        shown = "missing" if np.isnan(value) else f"{value:.12g}"
        raise InputError(f"{at(name, position, values.shape)} is {shown}, but {need}", field=name)


def all_finite(values: Array) -> bool:
    """`np.isfinite(values).all()`, which for a small array takes twice as long."""
    return np.count_nonzero(np.isfinite(values)) == values.size


def refuse_infinity(values: Array, name: str) -> None:
    need = "values must be finite. Send NaN or null for a missing one."
    refuse_where(np.isinf(values), values, name, need)


def _is_row(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _from_nested(given: Any, name: str, flags: bool) -> Array:
    # np.array alone would read "1.5" and True as numbers, and could not say which row is ragged.
    items, shape = [given], tuple[int, ...]()
    while items and _is_row(items[0]):
        if all(isinstance(item, np.ndarray) and item.shape == items[0].shape for item in items):
            stacked = np.stack([as_array(item, name, flags) for item in items])
            return stacked.reshape(shape + items[0].shape)
        length = len(items[0])
        for position, item in enumerate(items):
            if not _is_row(item) or len(item) != length:
                has = f"has {len(item)} values" if _is_row(item) else f"is {quoted(item)}"
                raise InputError(
                    f"{at(name, position, shape)} {has}, but {at(name, 0, shape)} has {length} "
                    "values. All rows must have the same length.",
                    field=name,
                )
        items, shape = list(chain.from_iterable(items)), (*shape, length)
        if len(shape) > _MAX_AXES:
            raise InputError(f"{name} has more than {_MAX_AXES} axes.", field=name)

    kinds = set(map(type, items))
    wrong = {kind for kind in kinds if kind is bool or not issubclass(kind, _NUMBERS)}
    wrong -= {bool, np.bool_} if flags else set()
    if wrong:
        position = next(i for i, item in enumerate(items) if type(item) in wrong)
        raise InputError(
            f"{at(name, position, shape)} is {quoted(items[position])}, but a number is needed, "
            "or null for a missing value.",
            field=name,
        )
    try:
        return np.array(items, np.float32 if kinds == {np.float32} else np.float64).reshape(shape)
    except OverflowError:
        raise InputError(f"{name} holds a number too large for a float.", field=name) from None


def is_sparse(given: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(given))


def as_array(given: Any, name: str, flags: bool = False) -> Array:
    """Real numbers in their own type, uncopied where possible. None and masked values are NaN."""
    if is_sparse(given):
        given = given.toarray()
    if isinstance(given, np.ma.MaskedArray) and given.dtype.kind in "fiu":
        given = np.ma.filled(given if given.dtype.kind == "f" else given.astype(float), np.nan)
    if not hasattr(given, "__array__"):
        return _from_nested(given, name, flags)
    array = np.asarray(given)
    if array.dtype.kind in ("fiub" if flags else "fiu"):
        return array
    if array.dtype.kind in "OUSb":
        return _from_nested(array.tolist(), name, flags)
    raise InputError(f"{name} has type {array.dtype}, but real numbers are needed.", field=name)


def as_floats(given: Any, name: str) -> Floats:
    """A float64 copy without infinities. It may hold NaN."""
    values = np.array(as_array(given, name), np.float64, order="C")
    refuse_infinity(values, name)
    return values


def as_vector(values: Array, name: str, length: int | None = None, each: str = "") -> Array:
    """The values along one axis. A single row or column, as MATLAB writes vectors, counts as one."""
    if sum(size != 1 for size in values.shape) > 1 or length not in (None, values.size):
        need = "one axis" if length is None else f"shape ({length},), one value for each {each}"
        raise InputError(f"{name} has shape {values.shape}, but it needs {need}.", field=name)
    return values.reshape(-1)


def as_indices(given: Any, name: str) -> Ints:
    """Whole numbers from 0, also when they were written as floats."""
    values = as_array(given, name)
    if values.dtype.kind == "f":
        values = values.astype(np.float64)
        refuse_where(values != np.rint(values), values, name, "it must be a whole number.")
    refuse_where(values < 0, values, name, "positions count from 0 (not from 1, nor from the end).")
    refuse_where(values > np.int64(2**62), values, name, "no array is that long.")
    return np.array(values, np.int64, order="C")


def as_flags(given: Any, name: str) -> Mask:
    values = as_array(given, name, flags=True)
    refuse_where((values != 0) & (values != 1), values, name, "it must be true or false, 1 or 0.")
    return values != 0


def refuse_unknown(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(unknown_name("array or option", name, known), code="unknown_name")


def read_array(name: str, value: Any) -> Any:
    """A NumPy array; H may also stay a sparse matrix or a function."""
    is_operator = name == "H" and (is_sparse(value) or callable(value))
    if is_operator or isinstance(value, Members | Points):
        return value
    return as_array(value, name, flags=name == "evaluate_only")


def separate(
    request: Mapping[str, Any], array_names: Collection[str], described: type[OptionsT]
) -> tuple[dict[str, Any], OptionsT]:
    """Split a request into its arrays and its options."""
    refuse_unknown(request, [*array_names, *described.model_fields])
    given = stated(request)
    arrays = {name: given.pop(name) for name in array_names if name in given}
    options = described.parse(given)
    return {name: read_array(name, value) for name, value in arrays.items()}, options


def checksums(arrays: Mapping[str, Any]) -> dict[str, str]:
    """The checksum of each array in memory. What lies in files goes by the files' checksums."""
    held = (item for item in arrays.items() if not isinstance(item[1], Members | Points))
    return {name: _checksum(array) for name, array in held if not callable(array)}


def _checksum(array: Any) -> str:
    digest = xxhash.xxh3_128()
    array = array.tocsr() if is_sparse(array) else array
    for part in (array.data, array.indices, array.indptr) if is_sparse(array) else (array,):
        digest.update(f"{part.dtype.str}{part.shape}".encode())
        data = bytes_of(part)
        for start in range(0, len(data), _BLOCK):
            digest.update(data[start : start + _BLOCK])
            release(part)
    return digest.hexdigest()
