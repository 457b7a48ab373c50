"""One preset's result as a section of a page."""

import re
from collections import defaultdict
from typing import Any

from dalib.experiments.presets import compare, presets

Result = dict[str, Any]
_FINDINGS = re.compile(r"^(- |\| |.*, published / measured)[\s\S]*", re.MULTILINE)
_VERDICTS = {True: "yes", False: "**no**"}
_MOST_RUNS = 24


def number(value: float | None, error: float | None = None) -> str:
    if value is None:
        return "none"
    return f"{value:.3g}" + (f" ± {error:.2g}" if error else "")


def table(headers: list[str], rows: list[list[str]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in lines) + "\n" if rows else ""


def _grid(name: str, cells: list[Result]) -> str:
    rows, columns = (list(dict.fromkeys(f["cell"][i] for f in cells)) for i in (0, 1))
    columns.sort(key=lambda text: float(re.findall(r"[\d.]+", text)[-1]))
    texts = {
        tuple(f["cell"]): f"{number(f['published'])} / {number(f['measured'])}"
        + " **no**" * (not f["within"])
        for f in cells
    }
    allowed = {f["tolerance"] for f in cells}
    bar = (
        f"{min(allowed):g}"
        if len(allowed) == 1
        else f"{max(allowed) / max(f['published'] for f in cells):.0%}"
    )
    body = [[row, *(texts.get((row, column), "") for column in columns)] for row in rows]
    title = f"{name[0].upper()}{name[1:]}, published / measured, within {bar.replace('%', ' %')}:"
    return f"{title}\n\n{table(['', *columns], body)}"


def _figures(figures: list[Result]) -> str:
    grids = defaultdict(list)
    for f in (f for f in figures if "cell" in f):
        grids[f["quantity"]].append(f)
    rows = [
        [f["label"], f["quantity"], number(f["published"]), number(f["measured"], f["se"]),
         f"{_VERDICTS[f['within']]} (± {f['tolerance']:.2g})"]
        for f in figures
        if "cell" not in f
    ]  # fmt: skip
    single = table(["Run", "Quantity", "Published", "Measured", "Within tolerance"], rows)
    return "".join(_grid(*grid) for grid in grids.items()) + single


def _claims(claims: list[Result]) -> str:
    rows = [
        [
            c["claim"],
            f"{number(c['lower'])} against {number(c['higher'])}",
            _VERDICTS[c["holds"]]
            + f" ({c['cases_holding']} of {c['cases']} cases)" * (c["cases"] > 1),
        ]
        for c in claims
    ]
    return table(["Claim", "Measured", "Holds"], rows)


def _by_pressure(result: Result, runs: list[Result]) -> str:
    text, layers = "", result["maps"]["pressure_layers"]
    for period in runs[0]["periods"]:
        rows = [
            [f"{layer['name']} ({layer['units']})"]
            + [
                " / ".join(
                    number(run["pressure_levels"][period][layer["variable"]][key][layer["level"]])
                    for key in ("rmse_by_level", "background_rmse_by_level")
                )
                for run in runs
            ]
            for layer in layers
        ]
        text += f"{period}: RMSE of the analysis / of the forecast for one cycle.\n\n"
        text += table(["Field", *(run["label"] for run in runs)], rows)
    return text


def _runs(result: Result, met: set[str]) -> str:
    """Those that failed, or have not met a published figure. Of many, each filter's best."""
    best = {entry["label"] for entry in result["best_by_filter"].values() if entry}
    runs = [r for r in result["runs"] if r["label"] not in met or r["blow_ups"] or r["lost_truth"]]
    if len(runs) > _MOST_RUNS:
        runs = [run for run in runs if run["label"] in best]
    rows = [
        [
            run["label"],
            number(run["rmse"], run["rmse_se"]),
            number(run["rmse_median"]) * (run["repeats"] > 1),
            number(run["spread"]),
            f"{run['blow_ups']} / {run['lost_truth']} / {run['repeats']}",
        ]
        for run in runs
    ]
    text = table(
        ["Run", "RMSE", "Its median", "Spread", "Blew up / lost the truth / repeats"], rows
    )
    if "pressure_layers" in result.get("maps", {}):
        text += _by_pressure(result, [run for run in result["runs"] if run["label"] in best])
    return text


def tallies(text: str) -> dict[str, tuple[int, int]]:
    """From a section: for each table or figure, how many checks hold, and how many there are."""
    lines = re.findall(r"^- (.+): (\d+) of (\d+) hold\.$", text, re.MULTILINE)
    return {item.lower(): (int(held), int(count)) for item, held, count in lines}


def opening(name: str) -> str:
    preset = presets()[name]
    text = f"## {name}\n\n{preset['description']} Source: {preset['source']}.\n\n"
    return text + (f"{preset['note']}\n\n" if "note" in preset else "")


def findings_in(page: str) -> dict[str, str]:
    """What follows each preset's opening, where it has been run."""
    sections = (text.partition("\n") for text in re.split(r"^## ", page, flags=re.MULTILINE)[1:])
    found = {name: _FINDINGS.search(text) for name, _, text in sections}
    return {name: match[0].rstrip() + "\n\n" for name, match in found.items() if match}


def findings(name: str, result: Result) -> str:
    published = compare({"preset": name}, result)
    assert published is not None
    figures, claims, by_item = published["figures"], published["claims"], defaultdict(list)
    for check in (check for check in figures + claims if "item" in check):
        by_item[check["item"]].append(check.get("within", check.get("holds")))
    text = ""
    for item, held in by_item.items():
        text += f"- {item[0].upper()}{item[1:]}: {sum(held)} of {len(held)} hold.\n"
    text += "\n" * bool(by_item) + _figures(figures) + _claims(claims)
    met = {f["label"] for f in figures if f["within"]}
    return text + (_runs(result, met) if result["kind"] == "twin" else "")
