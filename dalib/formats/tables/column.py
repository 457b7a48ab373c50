"""One column of a table: text, numbers, labels or times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.core.types import Array, Floats, Some
from dalib.formats.times import texts_of


@dataclass(frozen=True)
class Labels:
    """Text that repeats, held once."""

    codes: Array
    names: list[str]

    def __len__(self) -> int:
        return len(self.codes)

    def each(self) -> list[str]:
        return np.array(self.names, object)[self.codes].tolist()

    @classmethod
    def same(cls, name: str, count: int) -> "Labels":
        return cls(np.broadcast_to(np.int8(0), count), [name])


@dataclass(frozen=True)
class Instants:
    hours: Floats  # since 1970
    calendar: str = "proleptic_gregorian"

    def __len__(self) -> int:
        return len(self.hours)


Column = list[str] | Array | Labels | Instants


def as_labels(column: Column) -> Labels:
    if isinstance(column, Labels):
        return column
    if isinstance(column, list):
        known = {cell: code for code, cell in enumerate(dict.fromkeys(column))}
        return Labels(
            np.fromiter(map(known.__getitem__, column), np.int32, len(column)), list(known)
        )
    distinct, codes = np.unique(
        column.hours if isinstance(column, Instants) else column, return_inverse=True
    )
    if isinstance(column, Instants):
        return Labels(codes.astype(np.int32), texts_of(distinct, column.calendar))
    names = ["" if np.isnan(number) else str(number).removesuffix(".0") for number in distinct]
    return Labels(codes.astype(np.int32), names)


def taken(column: Column, rows: Some) -> Column:
    if isinstance(column, Instants):
        return Instants(column.hours[rows], column.calendar)
    if isinstance(column, np.ndarray):
        return column[rows]
    labels = as_labels(column)
    return Labels(labels.codes[rows], labels.names)


def joined(parts: Sequence[Column]) -> Column:
    """One below the other: as text, unless all are numbers."""
    if len(parts) == 1:
        return parts[0]
    if len(numbers := [part for part in parts if isinstance(part, np.ndarray)]) == len(parts):
        return np.concatenate(numbers)
    known: dict[str, int] = {}
    codes = []
    for labels in map(as_labels, parts):
        own = np.array([known.setdefault(name, len(known)) for name in labels.names], np.int32)
        codes.append(own[labels.codes])
    return Labels(np.concatenate(codes), list(known))


def cells_of(column: Column) -> list[Any]:
    if isinstance(column, list):
        return column
    if isinstance(column, np.ndarray):
        # 0.1 in float32 stands for 0.1.
        return (
            column.astype(str).astype(np.float64) if column.dtype == np.float32 else column
        ).tolist()
    return as_labels(column).each()
