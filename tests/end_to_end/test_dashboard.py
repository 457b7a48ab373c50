"""The dashboard in a real browser. Any console error, or request to another host, fails a test."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.cases import ENDLESS, SMALLEST
from tests.support.server import Server, assimd

MARKUP = "<img src=x onerror=alert(1)> & 'it\""
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("the dashboard's tests need chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def visit(browser):
    """Opens a page of a server. `page.errors` must be empty at the end."""
    context, errors, strays = browser.new_context(), [], []

    def open_page(server, address=""):
        page = context.new_page()
        page.errors = errors
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        own = (f"{server.url}/", f"blob:{server.url}/")
        page.on("request", lambda sent: sent.url.startswith(own) or strays.append(sent.url))
        page.goto(f"{server.url}/{address}")
        return page

    yield open_page
    context.close()
    assert (errors, strays) == ([], [])


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def expect_picture(page, description):
    picture = page.get_by_role("img", name=description, exact=True)
    expect(picture).to_be_visible()
    assert picture.evaluate("image => image.naturalWidth") > 500


def test_the_era5_files_give_an_increment_map(visit, server, data):
    page = visit(server, "#/new-analysis")
    names = ("era5_background.nc", "era5_stations.csv", "era5_truth.nc")
    page.locator("input[type=file]").set_input_files([data / name for name in names])
    page.get_by_label("Method").select_option("nongaussian_etkf")
    page.get_by_label("Alpha").fill("0.5")
    page.get_by_label("Localization radius").fill("600")
    press(page, "Analyse")
    page.get_by_label("Variable").select_option("t")
    page.get_by_label("Level", exact=True).select_option("850")
    expect_picture(page, "Increment of t at level 850")
    press(page, "Spread")
    expect_picture(page, "Spread of t at level 850")
    expect(page.get_by_role("row", name="Error against the truth")).to_contain_text("→")
    with page.expect_download() as download:
        press(page, "JSON")
    options = json.loads(download.value.path().read_text())["provenance"]["options"]
    assert (options["method"]["alpha"], options["localization"]["radius"]) == (0.5, 600)


def test_the_sample_runs_and_its_curl_and_python_do_the_same(visit, server, http, tmp_path):
    page = visit(server, "#/new-analysis")
    press(page, "Use the sample")
    expect(page.get_by_role("cell", name="sample.npz", exact=True)).to_be_visible()
    page.get_by_label("Label").fill(MARKUP)
    curl, python = page.locator("pre").all_text_contents()
    press(page, "Analyse")
    expect_picture(page, "Increment of state")
    with page.expect_download() as download:
        press(page, "npz")
    (tmp_path / "sample.npz").write_bytes(http.get("/v1/sample").content)
    script = f"{python}\nimport numpy; numpy.savez('python.npz', analysis=result.analysis)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    if has_curl := shutil.which("curl"):
        subprocess.run(curl, shell=True, cwd=tmp_path, check=True, capture_output=True)
    for name in ["python.npz", *(["analysis.npz"] if has_curl else [])]:
        with np.load(tmp_path / name) as theirs, np.load(download.value.path()) as shown:
            np.testing.assert_array_equal(theirs["analysis"], shown["analysis"])


def test_a_shortened_preset_runs_to_its_plots(visit, server):
    page = visit(server, "#/new-experiment")
    page.get_by_label("Preset").select_option("harlim-hunt-lorenz96")
    page.get_by_label("Cycles").first.fill("200")
    press(page, "Run")
    expect(page.get_by_role("row", name=re.compile("^Gaussian, F 8 RMSE 0.61 "))).to_contain_text(
        "±"
    )
    expect_picture(page, "Scores")
    press(page, "Over time")
    expect_picture(page, "Series")


def test_an_experiment_of_ones_own_sweeps_and_compares_on_a_narrow_window(visit, server):
    page = visit(server, "#/new-experiment")
    page.set_viewport_size({"width": 375, "height": 700})
    press(page, "My own")
    page.get_by_label("Cycles").fill("100")
    page.get_by_label("Inflation").fill("[1.02, 1.1")
    press(page, "Run")
    expect(page.get_by_role("alert")).to_contain_text("Inflation must be a number")
    page.get_by_label("Inflation").fill("[1.02, 1.1]")
    press(page, "Add a filter to compare")
    page.get_by_label("Name in the table").last.fill(MARKUP)
    press(page, "Run")
    page.get_by_label("Compare with").select_option(label=MARKUP)
    expect(page.get_by_role("cell", name=re.compile(r"± .* %"))).to_have_count(2)
    assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_a_job_is_cancelled_and_deleted_and_its_label_stays_text(visit, server, http):
    job = http.post("/v1/experiments", params={"label": MARKUP + " long"}, json=ENDLESS).json()
    page = visit(server)
    row = page.get_by_role("row").filter(has_text=MARKUP + " long")
    expect(row).to_contain_text("running")
    assert page.locator("main img").count() == 0
    row.get_by_role("button", name="Cancel").press("Enter")
    expect(row).to_contain_text("cancelled")
    page.on("dialog", lambda dialog: dialog.accept())
    page.keyboard.press("Enter")  # the focus has stayed, and the button is now Delete
    expect(row).to_have_count(0)
    assert http.get(f"/v1/jobs/{job['id']}").status_code == 404


def test_a_key_signs_in_and_an_admin_sees_pages_of_jobs_failures_and_workers(visit, tmp_path):
    with Server(tmp_path, "--workers", "1") as server:
        key = assimd(
            "keys", "create", "ops", "--admin", "--data-dir", server.data_dir
        ).stdout.strip()
        with server.client(key) as http:
            members = {"background": [[1e308], [-1e308]]}
            failed = http.post("/v1/analyses?wait=60", json=SMALLEST | members)
            for _ in range(20):
                http.post("/v1/analyses?wait=60", json=SMALLEST)
        page = visit(server)
        page.get_by_label("API key").fill("wrong")
        press(page, "Sign in")
        expect(page.get_by_role("alert")).to_contain_text("not known")
        assert "401" in page.errors.pop()  # the browser's own report of that answer
        page.get_by_label("API key").fill(key)
        page.keyboard.press("Enter")
        expect(page.get_by_role("row")).to_have_count(21)
        press(page, "Older")
        expect(page.get_by_text(failed.json()["detail"])).to_be_visible()
        page.get_by_label("Status").select_option("succeeded")
        expect(page.get_by_role("button", name="Older")).to_be_hidden()
        page.get_by_role("link", name=re.compile("^Analysis")).first.click()
        expect_picture(page, "Increment of state")
        page.get_by_role("link", name="Server").click()
        expect(page.get_by_role("cell", name="any job")).to_have_count(1)
        press(page, "Sign out")
        expect(page.get_by_label("API key")).to_be_visible()
        page.close()
