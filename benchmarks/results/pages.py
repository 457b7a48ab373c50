"""A page for each paper, and the overview of all their results.

papers.json has each paper's `summary`, and its `items`. One that no preset checks states its own
`verdict`. `why` gives the reason for that, or else the size and cause of what does not hold.
"""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from benchmarks.results.sections import Result, findings, findings_in, opening, table, tallies
from dalib.experiments.presets import presets

DOCS = Path(__file__).parents[2] / "docs"
PAPERS: dict[str, Any] = json.loads(Path(__file__).with_name("papers.json").read_text())
_NOT_RUN = "This preset has not been run at full length.\n\n"
_VERDICTS = ALL, SOME, NONE = "reproduced", "in part", "not reproduced"
_KEY = """## Result by result

A result is **reproduced** if all its checks hold, **in part** if some do, and **not reproduced** if
none does. A check is a published value, or a conclusion that the paper draws. Each result counts
once, and another reading of its paper stands beside it and does not count. Rows without a number
are findings that a paper gives only in its text.

"""
_METHOD = """## How these are found

`scripts/reproduce` runs each preset at full length through the service, with seed 1, and writes these
pages. `assimd experiment NAME` prints the same figures. There are also pages for
[DAPPER's benchmarks](results/dapper.md) and [assimd's own settings](results/own.md).

- A figure after ± is a standard error. A tolerance is this project's own bar, and so is a number that
  stands for a paper's "about" or "comparable".
- A claim over several cases holds only if all do, and shows its worst case. One that says "on
  average" shows the means.
- Where a filter has a sweep and is named without a value, its best run is meant.
- Chaotic runs follow the processor's rounding, so a verdict near its bar may differ on another machine.
- No numbers are read off the papers' curves. A figure is checked by what its caption and the text
  say of it, and drawn by the preset's [plots](plots.md).
"""

Findings = Mapping[str, str]  # by preset


def page_of(name: str) -> str:
    return str(presets()[name].get("paper", "own"))


def kept() -> dict[str, str]:
    """The findings that the pages have now."""
    pages = (findings_in(page.read_text()) for page in DOCS.glob("results/*.md"))
    return {name: text for page in pages for name, text in page.items()}


def _checked(paper: str, item: str, found: Findings) -> tuple[str, str]:
    """The verdict, and how many checks hold in which presets."""
    held, counts, links = Counter[str](), Counter[str](), []
    for name in (name for name in presets() if page_of(name) == paper):
        for title, (some, count) in tallies(found.get(name, "")).items():
            if (parts := title.partition(", "))[0] == item.lower():
                held[parts[2]] += some
                counts[parts[2]] += count
                links.append(f"[{name}](results/{paper}.md#{name})")
    if "" not in counts:
        return "not run", ""
    others = "".join(f"; {key}: {held[key]} of {counts[key]}" for key in counts if key)
    verdict = ALL if held[""] == counts[""] else SOME if held[""] else NONE
    return verdict, f"{held['']} of {counts['']}{others}, in {', '.join(dict.fromkeys(links))}"


def rows_of(paper: str, found: Findings) -> list[list[str]]:
    """Each has the item, what it shows, the verdict, the checks that hold, and why others do not."""
    rows = []
    for item, about in PAPERS[paper]["items"].items():
        judged = _checked(*about.get("as", (paper, item)), found)
        verdict, checks = (about["verdict"], "") if "verdict" in about else judged
        title = item[0].upper() + item[1:]
        rows.append([title, about["shows"], verdict, checks, about.get("why", "")])
    return rows


def overview(found: Findings) -> str:
    summaries, tables = "", ""
    for paper, about in PAPERS.items():
        if rows := rows_of(paper, found):
            counts = [[row[2] for row in rows].count(verdict) for verdict in _VERDICTS]
            tally = "Of {} results, we reproduce {} in full and {} in part."
            summaries += f"**[{about['title']}](results/{paper}.md).** {about['summary']} "
            summaries += tally.format(sum(counts), *counts) + "\n\n"
            headers = [
                "Item",
                "What it shows",
                "Verdict",
                "Checks that hold",
                "What differs, and why",
            ]
            tables += f"### {about['title']}\n\n{table(headers, rows)}"
    return f"# Published and measured results\n\n{summaries}{_KEY}{tables}{_METHOD}"


def write(results: Mapping[str, Result]) -> list[str]:
    """Findings without a new result stay as they are. Returns the presets in which something is missed."""
    found = kept() | {name: findings(name, result) for name, result in results.items()}
    for paper, about in PAPERS.items():
        text = (
            f"# {about['title']}\n\n[The overview](../results.md) says how to read this page.\n\n"
        )
        for name in (name for name in presets() if page_of(name) == paper):
            text += opening(name) + found.get(name, _NOT_RUN)
        (DOCS / "results" / f"{paper}.md").write_text(text.rstrip() + "\n")
    (DOCS / "results.md").write_text(overview(found))
    return [name for name in results if "**no**" in found[name]]
