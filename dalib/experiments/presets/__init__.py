"""Published experiments as data files: the request, the published figures, and the paper's claims."""

import functools
import json
from collections.abc import Mapping
from importlib import resources
from typing import Any

from dalib.core.dotted import merged
from dalib.core.errors import InputError, unknown_name
from dalib.experiments.presets.verdicts import claim, figure, with_tables

# These change how well a figure is known, and not what it is.
_SAMPLING = {
    "preset",
    "seed",
    "cycles",
    "burn_in",
    "scored_time",
    "repeats",
    "draws",
    "pairs",
    "forecast",
}


@functools.cache
def presets() -> dict[str, dict[str, Any]]:
    files = sorted(
        (f for f in resources.files(__name__).iterdir() if f.name.endswith(".json")),
        key=lambda f: f.name,
    )
    return {
        file.name.removesuffix(".json"): with_tables(json.loads(file.read_text(encoding="utf-8")))
        for file in files
    }


def expand(spec: Mapping[str, Any], earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """A request with its preset, if it names one, laid under it. `earlier` requests stand in for theirs."""
    name, own = spec.get("preset"), {key: value for key, value in spec.items() if key != "preset"}
    if name is None:
        return own
    if not isinstance(name, str) or name not in presets():
        raise InputError(
            unknown_name("preset", name, presets()), field="preset", code="unknown_name"
        )
    base = dict((earlier or {}).get(name) or presets()[name]["request"])
    if own.keys() & {"cycles", "burn_in"}:
        base.pop("scored_time", None)
    if type(cycles := own.get("cycles")) is int and "cycles" in base:
        if 2 * base.get("burn_in", 0) > cycles:  # a shortened run keeps half of itself to score
            base["burn_in"] = max(cycles // 2, 0)
        if periods := base.get("periods"):
            base["periods"] = {label: span for label, span in periods.items() if span[0] < cycles}
    for key in own.keys() & {"ensemble_size", "cycles", "burn_in"}:
        if "filters" in base:  # what the caller sets holds for every row
            base["filters"] = [
                {k: v for k, v in row.items() if k != key} for row in base["filters"]
            ]
    for key in own.keys() & {"model", "forecast_model", "estimate", "observations", "window"}:
        if "filters" in base and isinstance(own[key], dict):
            base["filters"] = [
                row | {key: merged(row[key], own[key])} if key in row else row
                for row in base["filters"]
            ]
    return merged(base, own)


def compare(spec: Mapping[str, Any], document: Mapping[str, Any]) -> dict[str, Any] | None:
    """The published figures beside the measured ones, if the setting is still the paper's."""
    if spec.get("preset") is None or spec.keys() - _SAMPLING:
        return None
    preset, by_label = presets()[spec["preset"]], {run["label"]: run for run in document["runs"]}
    # A filter's own label stands for its best run.
    by_label = {
        name: by_label[best["label"]]
        for name, best in document.get("best_by_filter", {}).items()
        if best
    } | by_label
    other = ("forecast.",) * ("forecast" in spec)  # at other leads, they are not the paper's

    def checks(key: str) -> list[Any]:
        return [own for own in preset.get(key, []) if not own["quantity"].startswith(other)]

    return {
        "source": preset["source"],
        "note": preset.get("note"),
        "full_length": not spec.keys() - {"preset", "seed", "forecast"},
        "figures": [figure(by_label, entry) for entry in checks("figures")],
        "claims": [claim(by_label, entry) for entry in checks("claims")],
    }
