"""A table's quality flags: as its provider means them, or as the request says to read them."""

import numpy as np

from dalib.core.errors import quoted
from dalib.core.types import Mask
from dalib.formats.tables.table import Table

_GOOD = ("", "good", "ok", "pass", "passed", "valid", "accepted")
_BAD = ("bad", "fail", "failed", "invalid", "rejected", "suspect", "doubtful", "questionable")
_TRUTH = {"false": 0.0, "true": 1.0}


def _as_number(flag: str) -> float | None:
    try:
        return float(flag.replace(",", "."))
    except ValueError:
        return None


def _says_nothing(flag: str) -> bool:
    """Whether a flag finds no fault in any scheme that counts from 0."""
    return flag.lower() in (*_GOOD, "na", "nan", "n/a") or _as_number(flag) == 0


def _beyond(table: Table, least: float | None, most: float | None) -> Mask:
    """Return the rows whose flag is a number outside that range, or a word that says it is bad."""

    def verdict(flag: str) -> int:
        if (number := _TRUTH.get(flag.lower(), _as_number(flag))) is None:
            return 0 if _says_nothing(flag) else 1 if flag.lower() in _BAD else -1
        return (least is not None and number < least) or (most is not None and number > most)

    verdicts = table.labels("qc").mapped(verdict, np.int8)
    table.reject(verdicts < 0, "qc", "a number is needed, or a word such as good or bad.")
    return verdicts > 0


def read_flags(table: Table, is_open: Mask, notices: dict[str, str]) -> tuple[Mask, Mask]:
    """Return the open rows that the flags reject, and those that are only to be compared."""
    options, of_format = table.options, table.defaults.max_qc
    flagged, withheld = np.zeros((2, len(table)), np.bool_)
    heeds_file = "flags" not in options.skip_checks
    if heeds_file and table.flagged is not None:
        flagged |= table.flagged
    if heeds_file and table.withheld is not None:
        withheld |= table.withheld
    if "qc" not in table:
        return flagged & is_open, withheld
    if options.min_qc is not None or options.max_qc is not None:
        withheld |= _beyond(table, options.min_qc, options.max_qc)
    if heeds_file and of_format is not None and options.max_qc is None:
        flagged |= table.numbers("qc") > of_format
    elif heeds_file and options.min_qc is None and options.max_qc is None:
        flags = table.labels("qc")
        if (is_unclear := is_open & ~flagged & ~flags.mapped(_says_nothing, bool)).any():
            shown = [flags.names[code] for code in np.unique(flags.codes[is_unclear])[:8]]
            notices["qc_not_applied"] = (
                f"{table.name} has the qc flags {quoted(shown, 100)}, the first at "
                f"{table.where(int(np.argmax(is_unclear)))}, and nothing says which are bad. Set "
                "table.max_qc to the largest good one, or table.min_qc to the least. With either, the "
                "words good and bad are understood. If it holds no flags, rename the column."
            )
    return flagged & is_open, withheld
