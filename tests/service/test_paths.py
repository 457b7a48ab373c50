"""Files that are named by path: who may, what is refused, and where the analysis goes."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dalib
from assimd import Client
from tests.support import parts
from tests.support.command import assimd, contents
from tests.support.members import ensemble
from tests.support.ocean import OPTIONS, K, assert_holds, ocean, write
from tests.support.server import Server
from workers.store.directory import DataDirectory
from workers.store.users import Keys, Roots

pytestmark = pytest.mark.ci  # these start a server with keys


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("lab"), "--workers", "2", tile_values=2000) as server:
        server.directory = DataDirectory.open(server.data_dir)
        yield server


@pytest.fixture
def root(tmp_path):
    (root := tmp_path / "run[1]").mkdir()
    write(root, ocean(), {"format": "NETCDF3_CLASSIC"})
    return root


@pytest.fixture
def key(lab, root):
    key = Keys(lab.directory).create(name := root.parent.name[-30:].strip("_"))
    Roots(lab.directory).grant(name, root)
    return key


@pytest.fixture
def post(lab, key, root):
    with lab.client(key) as http:

        def post(background, **more):
            request = {"background": background, "observations": {"path": f"{root}/obs.csv"}}
            return http.post("/v1/analyses?wait=100", json=request | OPTIONS | more)

        post.http = http
        yield post


def expected(root, **more):
    members = ocean().assign_coords(count=ocean()["count"])
    return dalib.analyse(members, root / "obs.csv", **OPTIONS | more)


@pytest.mark.parametrize(
    ("more", "is_tiled"),
    [
        ({"method": "enkf"}, True),
        ({"localization": None}, True),
        ({"method": "left_sqrt", "localization": None}, False),
    ],
    ids=["tiles", "global tiles", "one"],
)
def test_the_analysis_is_written_beside_the_members_and_no_copy_is_kept(
    lab, post, root, more, is_tiled
):
    (root / "m2.nc").chmod(0o640)
    before = {path: path.read_bytes() for path in root.iterdir()}
    response = post({"path": f"{root}/m*.nc"}, **more)
    result, job = response.json(), response.headers["location"]
    folder = root / f"analysis-{Path(job).name}"
    assert result["provenance"]["written"] == [f"{folder}/m{i}.nc" for i in range(K)]
    assert_holds(result["provenance"]["written"], (own := expected(root, **more)).analysis)
    assert result["diagnostics"]["dfs"] == pytest.approx(own.diagnostics["dfs"])
    assert ("tiles" in result["diagnostics"]["method"]) == is_tiled
    assert "analysis" not in result and "analysis_mean" in result
    assert {path: path.read_bytes() for path in root.iterdir() if path != folder} == before
    assert (folder / "m2.nc").stat().st_mode & 0o777 == 0o640
    assert folder.stat().st_mode == root.stat().st_mode
    assert not list((lab.data_dir / "jobs" / Path(job).name).glob("*.file"))

    def get(result_format):
        return post.http.get(f"{job}/result", params={"format": result_format})

    assert [get(name).status_code for name in ("summary", "csv", "feedback", "npz")] == [200] * 4
    assert "provenance.written" in get("members").json()["detail"]
    assert post.http.get(f"{job}/plots/innovations.png").status_code == 200
    assert post.http.delete(job).status_code == 204 and len(list(folder.iterdir())) == K


def test_a_folder_for_each_member_counts_in_the_order_of_the_numbers(post, root):
    folders = [root / f"mem{number}" for number in (1, 2, 9, 10, 11)]
    for i, folder in enumerate(folders):
        folder.mkdir()
        (folder / "restart.nc").symlink_to(f"../m{i}.nc")
    for _ in range(2):  # the first analysis is not taken for members of the second
        written = post({"path": f"{root}/*/restart.nc"}).json()["provenance"]["written"]
        assert [Path(path).parents[1] for path in written] == folders
        assert_holds(written, expected(root).analysis)


def test_lists_other_formats_and_arrays(lab, key, root):
    for i in range(K):
        ocean().isel(member=i).to_zarr(root / f"m{i}.zarr", zarr_format=2)
    ocean().to_netcdf(root / "all.nc", encoding={"temp": {"zlib": True}})
    np.save(root / "error.npy", np.full(40, 0.5))
    own, request = expected(root), OPTIONS | {"obs_std": {"path": root / "error.npy"}}
    with Client(lab.url, key) as client:
        listed = [{"path": [root / "m0.zarr", root / "m1.zarr"]}, {"path": f"{root}/m[2-4].zarr"}]
        result = client.analyse(listed, root / "obs.csv", **request)
        assert_holds(result.provenance["written"], own.analysis)
        result = client.analyse({"path": root / "all.nc"}, root / "obs.csv", **request)
        with xr.open_dataset(*result.provenance["written"]) as found:
            assert_allclose(found.temp, own.analysis.temp, rtol=2e-7)
        sent = client.analyse(ocean(), {"path": root / "obs.csv"}, **request)
        assert_allclose(sent.analysis.temp, own.analysis.temp, rtol=2e-7)


def test_what_lies_outside_the_roots_is_refused_whether_or_not_it_exists(lab, post, root, tmp_path):
    outside = shutil.copytree(root, tmp_path / "run[1]-other")
    (root / "link.nc").symlink_to(outside / "m0.nc")
    (root / "linked").symlink_to(outside)
    (root / "circle").symlink_to("circle")
    (root / "dangling.nc").symlink_to(outside / "absent.nc")
    (outside / "back.nc").symlink_to(root / "m0.nc")  # its analysis would go outside
    names = ["link.nc", "l*.nc", "dangling.nc", "linked/m0.nc", "linked/*.nc", "linke*/absent*"]
    names += [f"../{outside.name}/{name}" for name in ("m0.nc", "absent.nc", "*", "back.nc")]
    for name in [*names, "..", "../*/m0.nc", "linked/../absent", "circle/../linked/a*"]:
        problem = post({"path": f"{root}/{name}"}).json()
        assert (problem["status"], problem["code"]) == (403, "outside_roots"), name
        assert problem["field"] == "background"


def test_roots_are_one_users_and_never_open_the_data_directory(lab, root, key):
    admin = Keys(lab.directory).create("admin", admin=True)
    request = {"background": {"path": f"{root}/m*.nc"}, "observations": [1]}
    with lab.client(admin) as http:
        assert http.post("/v1/analyses", json=request).json()["code"] == "no_roots"
        flags = "--user", "admin", "--data-dir", lab.data_dir
        assert assimd("roots", "grant", lab.data_dir.parent, *flags).returncode == 0
        assert http.get("/v1/me").json()["roots"] == [str(lab.data_dir.parent)]
        private = (f"{lab.data_dir}/{name}" for name in ("keys.json", "jobs/*/*", ".."))
        for path in (f"{root}/m*.nc", *private):
            problem = http.post("/v1/analyses", json=request | {"background": {"path": path}})
            assert problem.json()["code"] == "outside_roots"
        assert "admin" in assimd("roots", "list", *flags[2:]).stdout
        assert assimd("roots", "revoke", *flags).stdout == "Revoked 1.\n"
        assert http.post("/v1/analyses", json=request).json()["code"] == "no_roots"
    for user, folder, words in [
        ("-", root, "name the user"),
        ("admim", root, "'admin'"),
        ("admin", root / "m0.nc", "not a folder"),
        ("admin", lab.data_dir / "jobs", "cannot be a root"),
    ]:
        with pytest.raises(dalib.InputError, match=words):
            Roots(lab.directory).grant(user, folder)


def test_what_is_no_file_of_members_is_named(post, root):
    os.mkfifo(root / "pipe")
    (root / "loop").symlink_to("loop")
    (root / "values.json").write_text("[1]")
    (root / os.fsdecode(b"x\xff.nc")).touch()
    for path, words in [
        ("m0.nc", "not an absolute path"),
        (f"{root}/m\0", "not an absolute path"),
        (3, "one path or a list"),
        ([], "one path or a list"),
        (f"{root}/absent.nc", "absent.nc"),
        (f"{root}/absent*", "No file matches"),
        (f"{root}/m0.nc/*", "No file matches"),
        (f"{root}/{'long' * 100}", "too long"),
        (f"{root}/pipe", "not a file"),
        (f"{root}/loop", "not a file"),
        (f"{root}/x*", "not UTF-8"),
        (f"{root}/values.json", "Send it in the body"),
        ([f"{root}/m*.nc", f"{root}/./m1.nc"], "twice"),
    ]:
        problem = post({"path": path}).json()
        assert problem["status"] == 422 and words in problem["detail"], path


def test_the_command_line(lab, key, root):
    command = "analyse", *(f"m{i}.nc" for i in range(K)), "obs.csv", "--spec", json.dumps(OPTIONS)
    done = assimd(*command, "--by-path", "--summary", "s.nc", cwd=root, url=lab.url, api_key=key)
    assert_holds(done.stdout.splitlines()[-K:], expected(root).analysis)
    assert (root / "s.nc").exists()
    assert "no use" in assimd(*command, "--by-path", "--in-place", cwd=root).stderr


@pytest.mark.parametrize("text", ["\xff{\n", "7\n", '{"members": []}\n', '{"members": [1]}\n'])
def test_a_damaged_journal_beside_a_member_is_named(post, root, text):
    first = min(root.glob("*.nc"))
    (root / f".{first.name}.assimd-journal").write_text(text, "latin-1")
    answer = post({"path": f"{root}/*.nc"})
    assert (answer.status_code, answer.json()["code"]) == (422, "half_analysed")
    assert "journal" in answer.json()["detail"]


def test_static_members_are_read_where_they_lie_by_each_tile(post, root):
    shutil.copy(root / "m0.nc", state := root / "state.nc")
    response = post({"path": str(state)}, static_ensemble={"path": f"{root}/m*.nc"}, method="enoi")
    assert response.json()["diagnostics"]["method"]["tiles"] > 1
    static = sorted(root.glob("m*.nc"))
    own = dalib.analyse(
        state, root / "obs.csv", **OPTIONS | {"method": "enoi"}, static_ensemble=static
    )
    assert np.nanmax(np.abs(own.increment)) > 0.1
    assert_allclose(np.array(response.json()["increment"], float), own.increment, atol=1e-10)


def test_a_job_by_path_shows_its_members_until_they_change_and_then_runs_again(post, root):
    job = post({"path": f"{root}/m*.nc"}).headers["location"]
    members = f"/v1/dashboard/jobs/{Path(job).name}/observations/0/members"
    traces = {own["name"]: own["x"] for own in post.http.get(members).json()["panels"][0]["traces"]}
    assert (len(traces["background members"]), len(traces["two spreads"])) == (K, 2)
    (root / "m1.nc").write_bytes((root / "m1.nc").read_bytes())
    assert post.http.get(members).json()["code"] == "file_changed"
    again = post(**post.http.get(f"{job}/request").json()["request"]).json()
    assert_holds(again["provenance"]["written"], expected(root).analysis)


def test_the_results_of_a_deleted_job_are_not_replaced_by_its_namesake(post, root):
    post.http.headers["Idempotency-Key"] = "cycle 7"
    job = post({"path": f"{root}/m*.nc"}).headers["location"]
    assert post({"path": f"{root}/m*.nc"}).headers["location"] == job
    post.http.delete(job)
    before = contents(root)
    assert post({"path": f"{root}/m*.nc"}, seed=2).json()["code"] == "idempotency_key_reused"
    assert contents(root) == before and len(list(root.glob("analysis-*/*"))) == K


def test_members_that_were_analysed_in_place_or_are_being_written_are_refused(post, root):
    (folder := root / "grib").mkdir()
    files, table = ensemble(folder, "grib"), {"path": f"{folder}/buoy.csv"}
    assimd("analyse", *files, "buoy.csv", "--in-place", "--local", cwd=folder)
    problem = post({"path": f"{folder}/*.grib"}, observations=table, obs_std=None).json()
    assert problem["code"] == "already_assimilated"
    with (root / "m1.nc").open("r+b"):
        assert post({"path": f"{root}/m*.nc"}).json()["code"] == "file_in_use"


@pytest.mark.parametrize("how", ["--by-path", "--in-place"])
def test_members_of_several_files_come_back_each_in_its_own(lab, key, root, how):
    def parts_of(dataset):
        ocean, ice = parts.ocean_and_ice(dataset)
        return *parts.cut("halos")(ocean), ice

    paths = parts.saved(root, parts_of)
    parts.BUOYS.to_csv(root / "buoys.csv", index=False)
    arguments = *paths, root / "buoys.csv", "--radius", "400", how, "--json", "--url", lab.url
    done = assimd("analyse", *arguments, api_key=key)
    assert done.returncode == 0, done.stderr
    parts.assert_holds(json.loads(done.stdout)["provenance"].get("written", paths), parts_of)
