"""The manual names what exists, its links lead somewhere, and its requests and scripts run."""

import json
import re
import subprocess
import sys
from typing import get_args

import pytest

from benchmarks.results import pages
from dalib.core.options import name_of
from dalib.experiments.presets import presets
from dalib.experiments.running import STUDIES, study_of
from dalib.files.options import Refusal
from dalib.filters import METHODS
from dalib.models import BUILT_IN
from tests.support.command import assimd
from tests.support.manual import DOCS, ROOT, blocks
from tests.support.server import environment
from workers.settings import Settings


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("methods.md", [f"| `{name_of(method)}` |" for method in METHODS]),
        ("server.md", [f"`{name.upper()}`" for name in Settings.model_fields]),
        ("checks.md", [f"| `{code}` |" for code in get_args(Refusal)]),
        ("experiments.md", [f"`{name}`" for name in [*STUDIES, *map(name_of, BUILT_IN)]]),
    ],
)
def test_a_page_lists_all_of_its_subject(page, names):
    assert [name for name in names if name not in (DOCS / page).read_text()] == []


def test_the_overview_has_what_the_presets_check_and_nothing_that_they_do_not():
    listed = {
        tuple(about.get("as", (paper, item)))
        for paper, own in pages.PAPERS.items()
        for item, about in own["items"].items()
        if "verdict" not in about
    }
    assert listed == {
        (preset["paper"], check["item"].partition(", ")[0])
        for preset in presets().values()
        for check in preset.get("figures", []) + preset.get("claims", [])
        if "item" in check
    }


def test_the_overview_is_that_of_the_pages_and_explains_just_what_differs():
    found = pages.kept()
    assert (DOCS / "results.md").read_text() == pages.overview(found)
    for paper in pages.PAPERS:
        for item, _, verdict, _, why in pages.rows_of(paper, found):
            assert verdict != "not run" and bool(why) == (verdict != pages.ALL), (paper, item)


@pytest.mark.parametrize("name", presets())
def test_a_preset_s_results_are_of_its_present_runs_and_claims(name):
    preset, page = presets()[name], (DOCS / f"results/{pages.page_of(name)}.md").read_text()
    section = page.partition(f"## {name}\n")[2].partition("\n## ")[0]

    def first_column(header):
        table = section.partition(f"| {header} |")[2].partition("\n\n")[0]
        return [row.split("|")[1].strip() for row in table.splitlines()[2:]]

    assert preset["description"] in section and preset.get("note", "") in section
    assert first_column("Claim") == [claim["claim"] for claim in preset.get("claims", [])]
    if (study := study_of({"preset": name})).kind == "twin":
        labels = {study.resolve(number)[0]["label"] for number in range(study.count_settings())}
        assert set(first_column("Run | RMSE")) <= labels


def test_links_lead_to_files_and_headings():
    for page in [*ROOT.glob("*.md"), *DOCS.rglob("*.md")]:
        for path, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if heading:
                assert f"#-{heading}\n" in target.read_text().lower().replace(" ", "-"), heading


def test_the_examples_in_the_text_run(server, http, tmp_path):
    (request,) = blocks(DOCS / "experiments.md", "json")
    shortened = json.loads(request) | {"cycles": 20}
    assert len(http.post("/v1/experiments?wait=100", json=shortened).json()["runs"]) == 4
    assert assimd("sample", tmp_path).returncode == 0
    for page in (ROOT / "README.md", DOCS / "python-and-cli.md", DOCS / "experiments.md"):
        command = [sys.executable, "-c", "\n".join(blocks(page, "python"))]
        subprocess.run(command, cwd=tmp_path, env=environment(url=server.url), check=True)
    assert (tmp_path / "analysis/background.nc").exists() and (tmp_path / "feedback.csv").exists()
