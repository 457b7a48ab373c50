"""An experiment's runs as a table."""

import json
import math
from collections.abc import Mapping
from typing import IO, Any

Run = dict[str, Any]

_HEADLINES = (
    "rmse", "rmse_time_mean", "smoothed_rmse", "spread", "crps", "blow_ups", "lost_truth", "l2",
    "third_moment_error", "growth_rate", "saturation_exponent", "lyapunov_exponent", "negentropy",
    "edgeworth", "marginal_1", "derivative", "third_moment_derivative", "skill",
    "skill_by_paper", "finite_skill_by_paper", "largest_variance",
)  # fmt: skip


def headlines(runs: list[Run]) -> list[str]:
    """The figures that a short table shows."""
    return [name for name in _HEADLINES if any(name in run for run in runs)]


def swept_paths(runs: list[Run]) -> list[str]:
    return list(dict.fromkeys(path for run in runs for path in run.get("point", {})))


def as_cell(value: Any) -> Any:
    """Return a swept value as a table can show it: a list or an object becomes JSON."""
    return json.dumps(value) if isinstance(value, dict | list) else value


def ranked(document: Mapping[str, Any]) -> tuple[list[Run], list[Run]]:
    """Each filter's best run, and the others, both from the best down."""
    best = {entry["label"] for entry in document["best_by_filter"].values() if entry}
    runs = sorted(
        document["runs"],
        key=lambda run: (run["blow_ups"], math.inf if run["rmse"] is None else run["rmse"]),
    )
    return [r for r in runs if r["label"] in best], [r for r in runs if r["label"] not in best]


def row_of(run: Run) -> dict[str, Any]:
    """The run's sweep point, and all that is a single value."""
    row = {"label": run["label"], **run.get("point", {})}
    row |= {name: value for name, value in run.items() if not isinstance(value, dict | list)}
    for name, estimate in run.get("parameters", {}).items():
        row |= {f"{name} {figure}": estimate[figure] for figure in ("mean", "rmse", "spread")}
    for name, figure in run.get("method_figures", {}).items():
        if name.startswith(("radius", "vertical_radius", "obs_error_scale")):  # left to `auto`
            row[name] = figure["mean"]
    if len(names := run.get("variables", [])) <= 100:
        scores = zip(names, run.get("rmse_by_variable", []), strict=True)
        row |= {f"rmse {name}": value for name, value in scores}
    return row


def write_table(runs: list[Run], file: IO[bytes]) -> None:
    """Write the runs as CSV, with a column for each figure that any run has."""
    from dalib.formats.tables.csv import write_csv

    rows = [row_of(run) for run in runs]
    headers = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(file, headers, ([row.get(name) for name in headers] for row in rows))
