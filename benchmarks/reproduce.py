"""Run presets at full length through a server, and rewrite their sections of docs/results.md.

    scripts/reproduce [PRESET ...] [--url URL] [--keep DIR]

With no preset named, all run but those whose model is not installed.
"""

import argparse
import json
import re
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from assimd import Client, InvalidRequest
from dalib.experiments.presets import presets
from tests.support.server import Server

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
INTRODUCTION = """# Published and measured results

Each section is one preset, run at full length through the service with seed 1. `scripts/reproduce`
writes this page, and `assimd experiment NAME` prints the same figures. A figure after ± is a
standard error. A tolerance is this project's own bar; figures without one are shown to compare.
Where a filter has a sweep and is named without a value, its best run is meant.

"""


def number(value: float | None, error: float | None = None) -> str:
    if value is None:
        return "none"
    return f"{value:.3g}" + (f" ± {error:.2g}" if error else "")


def table(headers: list[str], rows: list[list[str]]) -> str:
    return (
        "".join(f"| {' | '.join(row)} |\n" for row in [headers, ["---"] * len(headers), *rows])
        + "\n"
    )


def by_level(result: dict[str, Any]) -> str:
    """Analysis and forecast errors of a global model, for each period."""
    text, runs = "", result["runs"]
    for period in runs[0]["periods"]:
        text += f"{period}: area-weighted RMSE of the analysis / of the forecast for one cycle.\n\n"
        scores = [run["periods"][period] for run in runs]
        rows = [
            [
                f"{layer['name']} ({layer['units']})",
                *(
                    f"{number(s['rmse_by_variable'][i])} / {number(s['background_rmse_by_variable'][i])}"
                    for s in scores
                ),
            ]
            for i, layer in enumerate(result["maps"]["layers"])
        ]
        text += table(["Field", *(run["label"] for run in runs)], rows)
    return text


def runs_table(result: dict[str, Any], compared: set[str]) -> str:
    """The runs that no published figure covers. Of a sweep with no figures, each filter's best."""
    best = {entry["label"] for entry in result["best_by_filter"].values() if entry}
    runs = [
        run
        for run in result["runs"]
        if run["label"] not in compared or run["blow_ups"] or run["lost_truth"]
    ]
    if not compared and len(runs) > 10:
        runs = [run for run in runs if run["label"] in best]
    rows = [
        [
            run["label"],
            number(run["rmse"], run["rmse_se"]),
            number(run["spread"]),
            f"{run['blow_ups']} / {run['lost_truth']} / {run['repeats']}",
        ]
        for run in runs
    ]
    return (
        table(["Run", "RMSE", "Spread", "Blew up / lost the truth / repeats"], rows) if rows else ""
    )


def section(name: str, result: dict[str, Any]) -> str:
    published, verdict = result["published"], {True: "yes", False: "**no**", None: ""}
    text = f"## {name}\n\n{presets()[name]['description']} Source: {published['source']}.\n\n"
    text += f"{published['note']}\n\n" if published["note"] else ""
    if figures := published["figures"]:
        rows = [
            [f["label"], f["quantity"], number(f["published"]), number(f["measured"], f["se"]),
             f"{verdict[f['within']]} (± {f['tolerance']:.2g})" if f["tolerance"] else ""]
            for f in figures
        ]  # fmt: skip
        text += table(["Run", "Quantity", "Published", "Measured", "Within tolerance"], rows)
    if claims := published["claims"]:
        rows = [
            [c["claim"], f"{number(c['lower'])} against {number(c['higher'])}", verdict[c["holds"]]]
            for c in claims
        ]
        text += table(["Claim", "Measured", "Holds"], rows)
    if "maps" in result:
        text += by_level(result)
    elif result["kind"] == "twin":
        text += runs_table(result, {figure["label"] for figure in figures})
    return text


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PRESET")
    parser.add_argument("--url", help="use this server, and do not start one")
    parser.add_argument(
        "--keep", type=Path, help="keep results here, and reuse those that are there"
    )
    arguments, results = parser.parse_args(), {}
    with ExitStack() as stack:
        folder = arguments.keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(exist_ok=True)
        names, jobs = arguments.names or list(presets()), {}
        if absent := [name for name in names if not (folder / f"{name}.json").exists()]:
            url = (
                arguments.url
                or stack.enter_context(
                    Server(stack.enter_context(tempfile.TemporaryDirectory()))
                ).url
            )
            client = stack.enter_context(Client(url))
            for name in absent:
                try:
                    jobs[name] = client.submit("experiments", {"preset": name, "label": name})
                except InvalidRequest as error:
                    print(f"{name} is left as it is: {error}", file=sys.stderr)
                    names.remove(name)
        for name in names:
            if name in jobs:
                (folder / f"{name}.json").write_text(json.dumps(jobs[name].summary()))
            results[name] = json.loads((folder / f"{name}.json").read_text())
            print(name, "is done", flush=True)

    old = re.split(r"^(?=## )", PAGE.read_text() if PAGE.exists() else "", flags=re.MULTILINE)[1:]
    sections = {text.split()[1]: text.rstrip() + "\n\n" for text in old}
    sections |= {name: section(name, result) for name, result in results.items()}
    PAGE.write_text(
        (INTRODUCTION + "".join(sections.get(name, "") for name in presets())).rstrip() + "\n"
    )
    misses = [name for name in results if "**no**" in sections[name]]
    print(f"Something does not hold in: {', '.join(misses)}" if misses else "All of it holds.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
