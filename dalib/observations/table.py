"""The table of observations, which goes from the readers to the feedback file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import lru_cache
from typing import Any, Literal, get_args

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.types import Array, Floats, Ints, Mask, Some
from dalib.kernels.grouping import mix_into

UNKNOWN = -1  # in the column `variable`
LOCATIONS = ("lon", "lat", "x", "y", "level", "time", "node")
"""Times are in hours since 1970. A node is one of the stations that a variable is stored at."""

LevelKind = Literal["level", "pressure", "altitude", "height", "depth"]
LEVEL_KINDS: tuple[LevelKind, ...] = get_args(LevelKind)
MODEL_LEVEL = LEVEL_KINDS.index("level")
_ABSENT = {
    "evaluate_only": False,
    "flagged": False,
    "variable": np.int8(UNKNOWN),
    "level_kind": np.int8(MODEL_LEVEL),
    "index": np.nan,
    "like_fill": False,
    "batch": np.int16(0),
    "channel": np.int32(0),
    "off_surface": np.nan,
    "above_ground": np.nan,
    "correction": 0.0,
}
_AT_ONCE = 1 << 13  # observations, which stay in the cache
_PER_DEGREE = 10_000  # steps of about 11 m, which single precision keeps apart


class ObsStatus(IntEnum):
    """The codes in `obs_status`: the outcome of quality control for each observation."""

    USED = 0
    MISSING = 1
    OUTLIER = 2
    OUTSIDE_DOMAIN = 3
    EVALUATE_ONLY = 4
    BACKGROUND_MISSING = 5
    OUTSIDE_WINDOW = 6
    THINNED = 7
    BAD_RECORD = 8
    SET_ASIDE = 9


@dataclass(frozen=True)
class Reason:
    """Why some rows were rejected. Each of `figures` fills a pair of braces in `sentence`.

    The sentences are made only when they are shown, since millions of rows may be rejected.
    """

    rows: Ints  # ascending
    sentence: str
    figures: tuple[Array | list[str], ...] = ()  # each with a value for each of `rows`


def sentences(reasons: Sequence[Reason], rows: range) -> list[str]:
    """The reason of each of some rows, or "" where it was used. A later reason replaces an earlier."""
    shown = [""] * len(rows)
    for reason in reasons:
        for i in range(*np.searchsorted(reason.rows, [rows.start, rows.stop])):
            figures = (column[i] for column in reason.figures)
            shown[reason.rows[i] - rows.start] = reason.sentence.format(*figures)
    return shown


@lru_cache(maxsize=32, typed=True)
def constant(value: Any, count: int) -> Array:
    """A column of one value, which takes no memory and cannot be written to."""
    return np.broadcast_to(value, count)


@dataclass(frozen=True)
class Predictors:
    """What the bias of one observed variable depends on, in each of p rows."""

    group: Array  # a position in `groups`, or -1 for a row that has no such bias
    groups: list[str]
    values: Floats  # (p, predictors), with NaN where a group has none
    units: list[str]  # of each predictor, if its tables state any
    by_channel: bool  # an operator computes the variable, so each channel may be another quantity
    # The names that the tables give to the rows in groups, and to those left out for their name.
    labels: list[str]
    anchor_labels: list[str]
    lacking: str = ""  # a message, if the variable or a column is nowhere to be found


@dataclass
class Observations:
    """One row for each of p observations. A column has shape (p,), and NaN for what is not known.

    Values and errors are in the units of the background.
    """

    value: Floats
    error: Covariance
    status: Array  # of `ObsStatus`. Only `reject` sets one
    evaluate_only: Mask
    flagged: Mask  # by the quality control of their own file
    variable: Array  # a position in `names`, or UNKNOWN
    location: dict[str, Floats]  # by each of LOCATIONS
    level_kind: Array  # a position in LEVEL_KINDS: a level is in Pa, in m, or the model's own
    index: Floats  # a position in the flat state, where a table gives one
    # What the reader of a file has found out for the checks.
    like_fill: Mask  # as it came, the value is a usual fill
    batch: Array  # rows share a number if they have one table, variable and units
    channel: Array  # and if they are of one channel of an instrument
    off_surface: Floats  # m, for a variable that the background has only at the surface
    above_ground: Floats  # m: the station's height less that of the model's ground
    correction: Floats  # what that height, or a conversion, adds to the model's equivalent
    reasons: list[Reason] = field(default_factory=list)

    names: tuple[str, ...] = ()  # of the variables that can be observed
    units: tuple[str, ...] = ()  # of each of those
    unknown_names: dict[str, Ints] = field(default_factory=dict)  # with their rows
    pressure_units: str = ""  # that pressures came in, if all came in the same
    columns: Mapping[str, Any] = field(default_factory=dict)  # the files' cells, by header

    # As localization and thinning measure. Each is None where the request has no use for it.
    coords: Floats | None = None  # (p, d)
    hours: Floats | None = None  # after the analysis time
    radius: Floats | None = None
    horizontal: tuple[str, ...] = ()  # those of LOCATIONS that the background's grid has
    height: Floats | None = None  # the level in the one coordinate of vertical distances

    # Under the option `bias`.
    predictors: dict[str, Predictors] = field(default_factory=dict)  # by the option's keys
    bias: Floats | None = None  # what has been subtracted from `value`

    # Set by thinning and superobs.
    leader: Ints | None = None  # the row that stands for each in the analysis, or -1
    correlated_share: Floats | None = None  # of the errors, for the rows that are averaged
    innovation: Floats | None = None

    @classmethod
    def of(cls, value: Floats, error: Covariance, **columns: Any) -> "Observations":
        """A table in which nothing is rejected, and nothing known but the given columns."""
        p = len(value)
        absent: dict[str, Any] = {
            "status": np.zeros(p, np.int8),
            "location": dict.fromkeys(LOCATIONS, constant(np.nan, p)),
            **{name: constant(absent, p) for name, absent in _ABSENT.items()},
        }
        given = {name: column for name, column in columns.items() if column is not None}
        return cls(value, error, **(absent | given))

    def __len__(self) -> int:
        return len(self.value)

    @property
    def is_open(self) -> Mask:
        """The rows that have a value, and that neither their file nor a check has rejected."""
        return ~np.isnan(self.value) & (self.status == 0) & ~self.flagged

    @property
    def has_variables(self) -> bool:
        return bool(self.names) and (not len(self) or bool((self.variable != UNKNOWN).any()))

    def place(self) -> Iterator[Array]:
        """Yield columns in which rows of one horizontal place agree, however their files spell it."""
        for role, column in {"index": self.index, **self.location}.items():
            if role in ("level", "time") or _is_constant(column):
                continue
            if role in ("lon", "lat"):
                column, turn = np.rint(_PER_DEGREE * column), 360 * _PER_DEGREE
                column[column < 0] += turn
                column[column == turn] = 0
            yield column.astype(np.float32) if role in ("x", "y") else column

    def reject(
        self, failed: Mask, status: ObsStatus, sentence: str, *figures: Array | Mapping[int, str]
    ) -> None:
        """Give a status and a reason to those of the `failed` rows that have none yet.

        Each of `figures` is a column, or texts by row, and fills a pair of braces in `sentence`.
        Users' text belongs there, and never in the sentence itself.
        """
        if not np.count_nonzero(failed):
            return
        rows: Array = np.flatnonzero(failed & (self.status == 0)).astype(np.uint32)
        self.status[rows] = status
        of_rows = (
            column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows]
            for column in figures
        )
        self.reasons.append(Reason(rows, sentence, tuple(of_rows)))

    def some(self, rows: Ints) -> "Observations":
        """Return a table of these rows in which nothing is rejected, without the files' cells."""

        def of_rows(column: Any) -> Any:
            if column is None:
                return None
            return constant(column[0], len(rows)) if _is_constant(column) else column[rows]

        names = ("evaluate_only", "flagged", "variable", "level_kind", "index", "like_fill")
        return Observations.of(
            self.value[rows],
            self.error.rows(rows),
            location={role: of_rows(column) for role, column in self.location.items()},
            names=self.names,
            units=self.units,
            **{
                name: of_rows(getattr(self, name)) for name in (*names, "coords", "hours", "radius")
            },
        )

    def portable(self) -> "Observations":
        """Return it without the columns that only readers, operators and thinning use."""
        location = {"level": self.location["level"]}
        return replace(self, location=location, columns={}, height=None, predictors={})

    def with_outcomes(self, rows: Ints, part: "Observations") -> "Observations":
        """Return it with the outcomes of a table that was made of `rows` of this one."""
        status, reasons = self.status.copy(), list(self.reasons)
        status[rows] = part.status
        for reason in part.reasons:
            order = np.argsort(here := rows[reason.rows])
            figures = tuple(np.asarray(column)[order] for column in reason.figures)
            reasons.append(Reason(here[order], reason.sentence, figures))
        return replace(self, status=status, reasons=reasons)

    def put(self, role: str, rows: Some, values: Any) -> None:
        """Change a column of `location`, which may be a file's own array or a constant."""
        self.location[role] = self.location[role].copy()
        self.location[role][rows] = values


def _is_constant(column: Array) -> bool:
    return column.strides == (0,) and len(column) > 0


def hashes_of(count: int, columns: Iterable[Array | None]) -> Ints:
    """Return a number for each of `count` rows, which is the same where all columns are."""
    hashes = np.zeros(count, np.int64)
    for column in (column for column in columns if column is not None):
        for start in range(0, count, _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            mix_into(hashes[some], np.array(column[some], np.float64))
    return hashes


def _joined(parts: Sequence[Array]) -> Array:
    first = parts[0][:1]
    if all(_is_constant(p) and np.array_equal(p[:1], first, equal_nan=True) for p in parts):
        return np.broadcast_to(first, sum(map(len, parts)))
    return np.concatenate(parts)


def concatenate(tables: Sequence[Observations]) -> Observations:
    """Tables that were just read, one below the other."""
    if len(tables) == 1:
        return tables[0]
    names = ("value", "status", *_ABSENT)
    columns: dict[str, Any] = {n: _joined([getattr(table, n) for table in tables]) for n in names}
    units = {table.pressure_units for table in tables} - {""}
    whole = Observations(
        **columns,
        error=Covariance(_joined([table.error.variance for table in tables])),
        location={role: _joined([table.location[role] for table in tables]) for role in LOCATIONS},
        pressure_units=units.pop() if len(units) == 1 else "",
    )
    start = 0
    for table in tables:
        whole.reasons += [Reason(r.rows + start, r.sentence, r.figures) for r in table.reasons]
        for name, rows in table.unknown_names.items():
            earlier = whole.unknown_names.get(name, rows[:0])
            whole.unknown_names[name] = np.append(earlier, rows + start)
        start += len(table)
    return whole
