"""The dashboard in a real browser. Any console error, or request to another host, fails a test."""

import json
import re
import shutil
import subprocess
import sys
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from assimd import Client
from tests.support.browser import QUIET
from tests.support.cases import ENDLESS, SMALLEST
from tests.support.command import assimd
from tests.support.fields import labelled
from tests.support.files import STATIONS, forecast
from tests.support.server import Server
from tests.support.showcase import cycle, river

MARKUP = "<img src=x onerror=alert(1)> & 'it\""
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


def expect_figure(page, title):
    """One that the page draws itself."""
    figure = page.get_by_role("figure", name=title)
    expect(figure.locator(".main-svg").first).to_be_visible()
    expect(page.locator("[aria-busy=true]")).to_have_count(0)
    return figure


def ticks(figure):
    return figure.locator(".xtick text").all_text_contents()


def point_at(page, element):
    element.scroll_into_view_if_needed()
    box = element.bounding_box()
    page.mouse.move(
        *(middle := (box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)), steps=2
    )
    return middle


def submitted(server, request):
    with Client(server.url) as client:
        (job := client.submit("analyses", request)).wait()
        return f"#/jobs/{job.id}"


@pytest.mark.ci
def test_a_map_is_zoomed_and_stepped_through_and_its_stations_open(visit, server, tmp_path):
    members = forecast()[["t"]].rename(t=MARKUP)
    members[MARKUP].attrs["units"] = "<b>K</b>"
    table = pd.read_csv(StringIO(STATIONS)).query("variable == 't'")
    table = table.assign(
        variable=MARKUP, station=MARKUP + table.station, value=[271, 279, 250, 900]
    )
    request = {"background": members, "observations": table, "qc": {"outlier_threshold": 9}}
    page = visit(server, submitted(server, request))
    expect(page.get_by_role("definition").first).to_have_text(
        re.compile(r"etkf, radius \d+ km \(auto\)")
    )
    page.get_by_label("Level", exact=True).select_option(label="850 hPa")
    figure = expect_figure(page, "850 hPa")
    assert "90°W" in ticks(figure)
    expect(figure.locator(".point")).to_have_count(3)
    page.get_by_label("outlier (1)").uncheck()
    expect(figure.locator(".point")).to_have_count(2)

    press(page, "Next level")
    press(page, "Background")
    figure = expect_figure(page, re.compile("^Background mean of <img.*500 hPa"))
    expect(figure.locator(".point")).to_have_count(1)
    place = point_at(page, figure.locator(".point"))
    value = members[MARKUP].sel(level=500, lon=300, lat=[75, 90]).mean("number").values
    expect(figure.get_by_role("status")).to_contain_text(
        re.compile(r"<b>K</b> at 8\d.\d°N 6\d.\d°W")
    )
    assert np.abs(float(figure.get_by_role("status").inner_text().split()[0]) - value).min() < 1e-3
    expect(figure.locator(".hovertext")).to_contain_text("observed less background (<b>K</b>)")
    page.mouse.click(*place)
    station = page.get_by_role("region", name="Observation")
    expect(station).to_contain_text(MARKUP + "Alert")
    expect(station.get_by_role("figure").locator(".point")).to_have_count(2 + 6 + 6)
    assert page.locator("main img, main svg b, main svg a").count() == 0

    point_at(page, figure.locator(".nsewdrag"))
    with page.expect_response(re.compile("bounds=")) as zoomed:
        page.mouse.wheel(0, -300)
    assert zoomed.value.json()["picture"]["viewport"]["left"] > -180
    for _ in range(3):
        press(page, "Zoom in")
    expect(figure.get_by_text("10°W", exact=True)).to_be_visible()
    page.mouse.move(*(middle := point_at(page, figure.locator(".nsewdrag"))))
    page.mouse.down()
    page.mouse.move(middle[0] - 500, middle[1], steps=4)
    page.mouse.up()
    expect(figure.get_by_text("30°E", exact=True)).to_be_visible()
    press(page, "Whole map")
    expect(figure.get_by_text("90°W", exact=True)).to_be_visible()
    press(page, "Section")
    before = ticks(section := expect_figure(page, "in section"))
    page.mouse.click(*point_at(page, figure.locator(".nsewdrag")))
    expect(section.get_by_text(before[0], exact=True)).to_have_count(0)
    page.get_by_label("Map", exact=True).select_option(label="North pole")
    expect(figure.get_by_text("60°N", exact=True)).to_be_visible()


@pytest.mark.slow
def test_a_series_gains_a_cycle_while_it_is_watched(visit, server):
    for number in range(2):
        submitted(server, cycle("watched + 1", number))
    page = visit(server)
    tile = page.locator(".tiles section").filter(has_text="watched + 1")
    expect(tile).to_contain_text("healthy")
    page.get_by_label("Series", exact=True).select_option("watched + 1")
    expect(page.get_by_role("row")).to_have_count(3)
    tile.get_by_role("link").click()
    teeth = expect_figure(page, "errors before and after").locator(".trace").first.locator(".point")
    expect(teeth).to_have_count(4)
    for title in ("spread against error", "observations", "adaptive inflation", "parameters"):
        expect_figure(page, f"watched + 1: {title}")
    address = submitted(server, cycle("watched + 1", 2))
    expect(teeth).to_have_count(6)
    expect(page.get_by_role("link", name="2026-03-01 12:00 UTC")).to_have_attribute("href", address)
    place = point_at(page, teeth.last)
    expect(page.locator(".hovertext")).to_contain_text("2026-03-01 12:00 UTC")
    page.mouse.click(*place)
    expect(page.get_by_role("heading", name="Cycle of 2026-03-01 12:00 UTC")).to_be_visible()
    expect_figure(page, "Increment of t")
    expect_figure(page, "Observations of t by level")
    page.close()
    with Client(server.url) as client:
        client.series("watched + 1").delete()


@pytest.mark.slow
def test_the_pages_show_what_a_series_has_chosen_and_learnt(visit, server):
    with Client(server.url) as client:
        for day in (1, 2, 3):
            cycle_of = {"series": "tuned", "analysis_time": f"2026-03-0{day}"}
            result = client.analyse(**labelled(day), **cycle_of, obs_error_scale="auto")
        page = visit(server, "#/series/tuned")
        for title in ("localization radius", "learnt observation errors"):
            line = expect_figure(page, f"tuned: {title}").locator(".trace").first
            expect(line.locator(".point")).to_have_count(3)
        page.get_by_role("link", name="2026-03-03 00:00 UTC").click()
        expect_figure(page, "Score against the radius")
        radius = result.diagnostics["localization"]["radius"]
        expect(page.get_by_text(f"radius {radius:g} km (auto)")).to_be_visible()
        expect(page.locator("section").filter(has_text="What was chosen")).to_contain_text(
            f"{radius:g}"
        )
        page.close()
        client.series("tuned").delete()


@pytest.mark.slow
def test_a_failed_job_is_edited_and_run_again_in_the_dark_on_a_phone(visit, server, tmp_path):
    request = river()
    request["observations"].to_csv(table := tmp_path / "mended.csv", index=False)
    request["observations"]["units"] = "kg"
    page = visit(server, submitted(server, request | {"seed": 2**60 + 1, "variables": ["flow"]}))
    page.set_viewport_size({"width": 375, "height": 700})
    press(page, "Dark mode")
    expect(page.locator("body")).to_have_css("background-color", "rgb(16, 21, 27)")
    expect(page.get_by_role("alert")).to_contain_text("flow")
    text = page.get_by_label("Request")
    text.fill(text.input_value().replace('"flow"', '"discharge", "delay"'))
    page.get_by_label("Other files for observations").set_input_files(table)
    press(page, "Run again")
    page.get_by_label("Station", exact=True).select_option(label="station Lobith")
    figure = expect_figure(page, "Analysis mean of discharge, station Lobith")
    expect(figure).to_contain_text("time (UTC)")
    expect_figure(page, "delay before and after")
    expect(page.get_by_text("mended.csv", exact=True)).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    with Client(server.url) as client:
        assert client.job(page.url.rpartition("/")[2]).summary()["provenance"]["seed"] == 2**60 + 1


@pytest.mark.slow
def test_the_era5_files_give_an_increment_map(visit, server, data):
    page = visit(server, "#/new-analysis")
    names = ("era5_background.nc", "era5_stations.csv", "era5_truth.nc")
    page.locator("input[type=file]").set_input_files([data / name for name in names])
    page.get_by_label("Method").select_option("nongaussian_etkf")
    page.get_by_label("Alpha").fill("0.5")
    page.get_by_label("Localization radius").fill("600")
    press(page, "Analyse")
    page.get_by_label("Variable").select_option(label="t")
    page.get_by_label("Level", exact=True).select_option(label="850 hPa")
    expect_figure(page, "Increment of t, 850 hPa, 2017-01-01 00:00 UTC")
    press(page, "Spread")
    expect_figure(page, "Analysis spread of t, 850 hPa")
    expect(page.get_by_role("row", name="Error against the truth")).to_contain_text("→")
    with page.expect_download() as download:
        press(page, "JSON")
    options = json.loads(download.value.path().read_text())["provenance"]["options"]
    assert (options["method"]["alpha"], options["localization"]["radius"]) == (0.5, 600)


@pytest.mark.slow
def test_the_sample_runs_and_its_curl_and_python_do_the_same(visit, server, http, tmp_path):
    page = visit(server, "#/new-analysis")
    press(page, "Use the sample")
    expect(page.get_by_role("cell", name="sample.npz", exact=True)).to_be_visible()
    page.get_by_label("Label").fill(MARKUP)
    curl, python = page.locator("pre").all_text_contents()
    press(page, "Analyse")
    expect_figure(page, "Increment of state")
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


@pytest.mark.slow
def test_a_shortened_preset_runs_to_its_plots(visit, server):
    page = visit(server, "#/new-experiment")
    page.get_by_label("Preset").select_option("harlim-hunt-lorenz96")
    page.get_by_label("Cycles").first.fill("200")
    press(page, "Run")
    expect(page.get_by_role("row", name=re.compile("^Gaussian, F 8 RMSE 0.61 "))).to_contain_text(
        "±"
    )
    expect(page.get_by_role("heading", name="harlim-hunt-lorenz96")).to_be_visible()
    expect_picture(page, "Scores")
    press(page, "Over time")
    expect_picture(page, "Series")


@pytest.mark.slow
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
    scores = page.locator("tbody td:nth-child(2)").all_text_contents()
    assert len(scores) == 3 and scores == sorted(scores, key=lambda text: float(text.split()[0]))
    expect_picture(page, "Sweep")
    assert page.evaluate("document.documentElement.scrollWidth") == 375


@pytest.mark.slow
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


@pytest.mark.slow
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
        expect_figure(page, "Rank histogram")
        page.get_by_role("link", name="Server").click()
        expect(page.get_by_role("cell", name="any job")).to_have_count(1)
        press(page, "Sign out")
        expect(page.get_by_label("API key")).to_be_visible()
        page.close()
