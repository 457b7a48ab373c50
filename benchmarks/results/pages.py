"""A page for each paper, and the table of all their tables and figures."""

import json
import re
from pathlib import Path
from typing import Any

from benchmarks.results.sections import NOT_RUN, Result, section, table, tallies
from dalib.experiments.presets import presets

DOCS = Path(__file__).parents[2] / "docs"
PAPERS: dict[str, Any] = json.loads(Path(__file__).with_name("papers.json").read_text())
OPENING = """# Published and measured results

Every table and figure of the five papers. One is **reproduced** if all its published values are met
and each conclusion that its presets check holds. If anything is missed, it is **differing**. Rows
without a number are findings that a paper gives only in its text.

"""
METHOD = """## How these are found

`scripts/reproduce` runs each preset at full length through the service, with seed 1, and writes these
pages. `assimd experiment NAME` prints the same figures.

- A figure after ± is a standard error. A tolerance is this project's own bar, and so is a number that
  stands for a paper's "about" or "comparable".
- A claim over several cases holds only if all do, and shows its worst case. One that says "on
  average" shows the means.
- Where a filter has a sweep and is named without a value, its best run is meant.
- Chaotic runs follow the processor's rounding, so a verdict near its bar may differ on another machine.
- No numbers are read off the papers' curves. A figure is checked by what its caption and the text
  say of it, and drawn by the preset's [plots](plots.md).

"""


def page_of(name: str) -> str:
    return str(presets()[name].get("paper", "own"))


def names_for(paper: str, item: str) -> list[str]:
    """The presets that check it."""
    return [
        name
        for name, preset in presets().items()
        if page_of(name) == paper
        and any(
            check.get("item") == item
            for key in ("figures", "claims")
            for check in preset.get(key, [])
        )
    ]


def _row(paper: str, item: str, about: dict[str, Any], sections: dict[str, str]) -> list[str]:
    start = [PAPERS[paper]["short"], item[0].upper() + item[1:], about["shows"]]
    if "verdict" in about:
        return [*start, about["verdict"], about["why"]]
    paper, item = about.get("as", (paper, item))
    names = names_for(paper, item)
    counted = [tallies(sections[name]).get(item.lower()) for name in names]
    held, count = (sum(tally[i] for tally in counted if tally) for i in (0, 1))
    verdict = "**differing**" if held < count else "not run" if None in counted else "reproduced"
    links = ", ".join(f"[{name}](results/{paper}.md#{name})" for name in names)
    return [*start, verdict, f"{held} of {count} hold in " * bool(count) + links]


def write(results: dict[str, Result]) -> list[str]:
    """Sections without a new result stay as they are. Returns the presets in which something is missed."""
    (folder := DOCS / "results").mkdir(exist_ok=True)
    old = {
        text.split()[1]: text.rstrip() + "\n\n"
        for page in folder.glob("*.md")
        for text in re.split(r"^(?=## )", page.read_text(), flags=re.MULTILINE)[1:]
        if NOT_RUN not in text
    }
    sections = {
        name: old[name] if name in old and name not in results else section(name, results.get(name))
        for name in presets()
    }
    for paper, about in PAPERS.items():
        text = (
            f"# {about['title']}\n\n[The overview](../results.md) says how to read this page.\n\n"
        )
        text += "".join(part for name, part in sections.items() if page_of(name) == paper)
        (folder / f"{paper}.md").write_text(text.rstrip() + "\n")
    rows = [
        _row(paper, *item, sections)
        for paper, about in PAPERS.items()
        for item in about["items"].items()
    ]
    links = "".join(
        f"- [{about['title']}](results/{paper}.md)\n" for paper, about in PAPERS.items()
    )
    overview = table(["Paper", "Item", "What it shows", "Verdict", "Where, or why"], rows)
    (DOCS / "results.md").write_text(f"{OPENING}{overview}{METHOD}## The pages\n\n{links}")
    return [name for name in results if "**no**" in sections[name]]
