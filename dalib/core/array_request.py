"""What the requests that bring arrays share: sorting their keys, checksums, provenance."""

import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import xxhash

from dalib.core.arrays import as_array, is_sparse
from dalib.core.deferred import Members, Points
from dalib.core.errors import InputError, unknown_name
from dalib.core.mapped import bytes_of, let_go
from dalib.core.options import Options
from dalib.core.result import Result
from dalib.core.threads import serial_blas
from dalib.version import __version__

OptionsT = TypeVar("OptionsT", bound=Options)
_BLOCK = 1 << 25


def refuse_unknown(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(unknown_name("array or option", name, known), code="unknown_name")


def read_array(name: str, value: Any) -> Any:
    """A NumPy array; H may also stay a sparse matrix or a function."""
    if isinstance(value, Members | Points) or (
        name == "H" and (is_sparse(value) or callable(value))
    ):
        return value
    return as_array(value, name, flags=name == "evaluate_only")


def separate(
    request: Mapping[str, Any], array_names: Collection[str], described: type[OptionsT]
) -> tuple[dict[str, Any], OptionsT]:
    """Arrays and options that came side by side. None stands for an absent one."""
    refuse_unknown(request, [*array_names, *described.model_fields])
    given = {name: value for name, value in request.items() if value is not None}
    arrays = {name: given.pop(name) for name in array_names if name in given}
    options = described.parse(given)
    return {name: read_array(name, value) for name, value in arrays.items()}, options


def checksums(arrays: Mapping[str, Any]) -> dict[str, str]:
    """What lies in files goes by theirs."""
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
            let_go(part)
    return digest.hexdigest()


@dataclass(frozen=True)
class ArrayRequest(Generic[OptionsT]):
    """A request that gives arrays and diagnostics. A subclass has `check` and `compute`."""

    arrays: dict[str, Any]
    options: OptionsT

    described: ClassVar[type[Any]]
    array_names: ClassVar[Mapping[str, str]]

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        return cls(*separate(given, cls.array_names, cls.described))

    def check(self) -> object:
        """Raise for what shapes and options show to be wrong."""
        raise NotImplementedError

    def compute(self) -> tuple[dict[str, Any], dict[str, Any]]:
        raise NotImplementedError

    def run(self) -> Result:
        started = time.perf_counter()
        with serial_blas(), np.errstate(all="ignore"):
            arrays, diagnostics = self.compute()
        provenance = {
            "options": self.options.model_dump(mode="json"),
            "version": __version__,
            "checksums": checksums(self.arrays),
            "timings": {"total": time.perf_counter() - started},
        }
        return Result(arrays, diagnostics, provenance)
