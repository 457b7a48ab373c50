"""A table's bad records: a few are passed over, and many refuse the table."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dalib.core.errors import InputError
from dalib.core.types import Ints, Mask

Describe = Callable[[int], str]  # says what is wrong with a row

_SHOWN = 3
_FEW = 2  # so many may always be bad, unless they are all
_MOST_MALFORMED, _MOST_BAD = 0.1, 0.5  # shares of the records


@dataclass(frozen=True)
class BadRecords:
    rows: Ints
    describe: Describe
    is_gap: bool = False  # a cell is empty, as it often is in a sound file
    hides_value: bool = False  # so that it counts although the row seems to have none


@dataclass
class Faults:
    listed: list[BadRecords] = field(default_factory=list)

    def add(
        self, bad: Mask, describe: Describe, is_gap: bool = False, hides_value: bool = False
    ) -> None:
        if bad.any():
            self.listed.append(BadRecords(np.flatnonzero(bad), describe, is_gap, hides_value))

    def settle(self, present: Mask, dismissed: Mask) -> tuple[Mask, str]:
        """The bad rows and a warning, or an error if they are too many.

        The `present` rows have a value, and the `dismissed` ones play no part.
        """
        bad, malformed = np.zeros_like(present), np.zeros_like(present)
        first: dict[int, BadRecords] = {}
        for fault in self.listed:
            rows = fault.rows[(~dismissed if fault.hides_value else present)[fault.rows]]
            bad[rows] = True
            malformed[rows] |= not fault.is_gap
            first = dict.fromkeys(rows[:_SHOWN].tolist(), fault) | first
        count, total = int(bad.sum()), int((bad | present).sum())
        if not count:
            return bad, ""
        # An empty cell is seldom the news.
        telling = sorted(first, key=lambda row: (first[row].is_gap, row))[:_SHOWN]
        shown = " ".join(first[row].describe(row) for row in telling)
        is_many = malformed.sum() > max(_MOST_MALFORMED * total, _FEW)
        is_many |= count > max(_MOST_BAD * total, _FEW)
        if is_many or count == total:
            verdict = f"In all, {count:,} of {total:,} records are bad: too many to pass over."
            raise InputError(f"{shown} {verdict}", field="observations")
        return bad, f"{count:,} of {total:,} records are bad, and have status 8. {shown}"
