"""Published experiments as data files: the request, the published figures, and the paper's claims.

A term is a run's label, a number, or an object with a `label` that may have its own `quantity`, and
be taken `over` another run's. A quantity is a dotted path, which may end in a slice such as `2:`.
"""

import functools
import json
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from dalib.core.errors import InputError, unknown_name
from dalib.core.options import merged, plain

Entry = Mapping[str, Any]

# These change how well a figure is known, and not what it is.
_LENGTHS = {"cycles", "burn_in", "scored_time", "repeats", "draws", "pairs"}
_AT_FULL_LENGTH = {"preset", "seed", "forecast"}


def with_tables(preset: dict[str, Any]) -> dict[str, Any]:
    """Each cell of its `tables` becomes a figure. A cell of null has none."""
    for table in preset.pop("tables", []):
        rows, columns, values = (table.pop(key) for key in ("rows", "columns", "values"))
        cells = zip(product(rows, columns), (value for row in values for value in row), strict=True)
        for (row, column), value in (cell for cell in cells if cell[1] is not None):
            entry = _filled(table, {"row": rows[row], "column": columns[column]})
            preset.setdefault("figures", []).append(entry | {"value": value, "cell": [row, column]})
    return preset


def _filled(entry: Any, names: Entry) -> Any:
    if isinstance(entry, dict):
        return {key: _filled(value, names) for key, value in entry.items()}
    return entry.format(**names) if isinstance(entry, str) else entry


def cases_of(entry: Entry) -> list[Entry]:
    """A claim `for` some names is one for each of a list of their values, or each combination."""
    given = entry.get("for", [{}])
    if isinstance(given, dict):
        given = [dict(zip(given, values, strict=True)) for values in product(*given.values())]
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
    """Return a term's value, or NaN where its run has none. Two zeros have the ratio 1."""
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

    def sides(case: Entry) -> list[Any]:
        return [_measured(runs, case[side], case["quantity"]) for side in ("lower", "higher")]

    pairs = [np.broadcast_arrays(*sides(case)) for case in cases_of(entry)]
    lower, higher = (np.hstack(side) for side in zip(*pairs, strict=True))
    with np.errstate(all="ignore"):
        share = np.where(lower == higher, 1.0, lower / higher)
    excess = abs(share - 1) if "within" in entry else share
    excess = excess - entry.get("within", entry.get("ratio", 1))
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


@functools.cache
def presets() -> dict[str, dict[str, Any]]:
    """All presets by name, each with its `request`, `source` and `description`."""
    files = sorted(Path(__file__).parent.glob("*.json"))
    return {file.stem: with_tables(json.loads(file.read_bytes())) for file in files}


def _overridden(row: Entry, changes: Entry) -> dict[str, Any]:
    """What the caller sets holds for every filter of a preset."""
    numbers = changes.keys() & {"ensemble_size", "cycles", "burn_in"}
    kept = {key: value for key, value in row.items() if key not in numbers}
    for key in row.keys() & {"model", "forecast_model", "estimate", "observations", "window"}:
        if isinstance(changes.get(key), dict):
            kept[key] = merged(row[key], changes[key])
    return kept


def expand(spec: Mapping[str, Any], earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Lay a request over the preset that it names. Requests in `earlier` replace the presets' own."""
    changes = dict(spec)
    name = changes.pop("preset", None)
    if name is None:
        return changes
    if not isinstance(name, str) or name not in presets():
        detail = unknown_name("preset", name, presets())
        raise InputError(detail, field="preset", code="unknown_name")
    base = dict((earlier or {}).get(name) or presets()[name]["request"])
    if changes.keys() & {"cycles", "burn_in"}:
        base.pop("scored_time", None)
    if type(cycles := changes.get("cycles")) is int and "cycles" in base:
        if 2 * base.get("burn_in", 0) > cycles:  # a shortened run keeps half of itself to score
            base["burn_in"] = max(cycles // 2, 0)
        if periods := base.get("periods"):
            base["periods"] = {label: span for label, span in periods.items() if span[0] < cycles}
    if "filters" in base:
        base["filters"] = [_overridden(row, changes) for row in base["filters"]]
    return merged(base, changes)


def compare(spec: Mapping[str, Any], document: Mapping[str, Any]) -> dict[str, Any] | None:
    """The published figures beside the measured ones, if the setting is still the paper's."""
    if spec.get("preset") is None or spec.keys() - _LENGTHS - _AT_FULL_LENGTH:
        return None
    preset, by_label = presets()[spec["preset"]], {run["label"]: run for run in document["runs"]}
    # A filter's own label stands for its best run.
    for name, best in document.get("best_by_filter", {}).items():
        if best:
            by_label.setdefault(name, by_label[best["label"]])
    other = ("forecast.",) * ("forecast" in spec)  # at other leads, they are not the paper's

    def checks(key: str) -> list[Any]:
        return [entry for entry in preset.get(key, []) if not entry["quantity"].startswith(other)]

    return {
        "source": preset["source"],
        "note": preset.get("note"),
        "full_length": not spec.keys() - _AT_FULL_LENGTH,
        "figures": [figure(by_label, entry) for entry in checks("figures")],
        "claims": [claim(by_label, entry) for entry in checks("claims")],
    }
