"""A preset's published figures and claims, beside what its runs measured.

A term is a run's label, a number, or an object with a `label` that may have its own `quantity`, and
be taken `over` another run's. A quantity is a dotted path, which may end in a slice such as `2:`.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from dalib.core.options import plain

Entry = Mapping[str, Any]


def with_tables(preset: dict[str, Any]) -> dict[str, Any]:
    """Each cell of its `tables` becomes a figure. A cell of null has none."""
    for table in preset.pop("tables", []):
        rows, columns, values = (table.pop(key) for key in ("rows", "columns", "values"))
        cells = zip(product(rows, columns), (value for row in values for value in row), strict=True)
        for (row, column), value in (cell for cell in cells if cell[1] is not None):
            own = _filled(table, {"row": rows[row], "column": columns[column]})
            preset.setdefault("figures", []).append(own | {"value": value, "cell": [row, column]})
    return preset


def _filled(entry: Any, names: Entry) -> Any:
    if isinstance(entry, dict):
        return {key: _filled(value, names) for key, value in entry.items()}
    return entry.format(**names) if isinstance(entry, str) else entry


def cases_of(entry: Entry) -> list[Entry]:
    """A claim `for` some names is one for each of a list of their values, or each combination."""
    given = entry.get("for", [{}])
    if isinstance(given, dict):
        given = [dict(zip(given, own, strict=True)) for own in product(*given.values())]
    return [_filled({k: v for k, v in entry.items() if k != "for"}, names) for names in given]


def _lookup(value: Any, path: str) -> Any:
    if value is None or not path:
        return value
    step, _, rest = path.partition(".")
    if isinstance(value, list):
        later = value[int(step.removesuffix(":")) :] or None
        return later if step.endswith(":") else _lookup(later and later[0], rest)
    return value[path] if path in value else _lookup(value.get(step), rest)


def _measured(runs: Entry, term: Any, quantity: str) -> Any:
    """NaN where the run has none. Two zeros have the ratio 1."""
    if isinstance(term, int | float):
        return np.float64(term)
    term = {"label": term} if isinstance(term, str) else term
    quantity = term.get("quantity", quantity)
    value = np.array(_lookup(runs.get(term["label"]), quantity), np.float64)
    if "over" not in term:
        return value
    with np.errstate(all="ignore"):
        below = _measured(runs, term["over"], quantity)
        return np.where(value == below, 1.0, value / below)


def figure(runs: Entry, entry: Entry) -> dict[str, Any]:
    name, dot, position = entry["quantity"].partition(".")
    measured = _measured(runs, entry, entry["quantity"])
    allowed = entry.get("tolerance") or entry["relative_tolerance"] * abs(entry["value"])
    error = _lookup(runs.get(entry["label"]), f"{name}_se{dot}{position}")
    return {
        "label": entry["label"],
        "quantity": entry.get("name", entry["quantity"]),
        "published": entry["value"],
        "measured": plain(measured),
        "se": None if "over" in entry else error,
        "tolerance": allowed,
        "within": bool(abs(measured - entry["value"]) <= allowed * (1 + 1e-9)),
        **{key: entry[key] for key in ("item", "cell") if key in entry},
    }


def claim(runs: Entry, entry: Entry) -> dict[str, Any]:
    """`lower` is below `ratio` times `higher`, or else `within` a share of it.

    That must hold in every case, or `on_average`. The result shows the worst case.
    """
    pairs = [
        np.broadcast_arrays(
            *(_measured(runs, own[side], own["quantity"]) for side in ("lower", "higher"))
        )
        for own in cases_of(entry)
    ]
    lower, higher = (np.hstack(side) for side in zip(*pairs, strict=True))
    with np.errstate(all="ignore"):
        share = np.where(lower == higher, 1.0, lower / higher)
    excess = (
        np.abs(share - 1) - entry["within"] if "within" in entry else share - entry.get("ratio", 1)
    )
    worst, is_mean = int(np.argmax(excess)), entry.get("on_average", False)
    return {
        "claim": entry["claim"],
        "lower": plain(lower.mean() if is_mean else lower[worst]),
        "higher": plain(higher.mean() if is_mean else higher[worst]),
        "holds": bool((excess.mean() if is_mean else excess[worst]) < 0),
        "cases": len(excess),
        "cases_holding": int((excess < 0).sum()),
        **{key: entry[key] for key in ("item",) if key in entry},
    }
