"""The command changes what it was asked to and nothing else, and all of that or none."""

import errno
import json
import os
import signal
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import dalib
from assimd import Client, InvalidRequest
from tests.support.command import assimd, assimd_process, contents, signalled
from tests.support.members import FORMATS, at_buoy, ensemble, everything_in, is_analysed_once
from tests.support.needs import as_root, first_or_slow
from tests.support.restarts import text_attribute, write_member

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at notes")


def refused(folder, *arguments):
    """The message. Nothing may have changed, and not even a folder may have been made."""
    before = contents(folder), set(folder.rglob("*"))
    done = assimd(*arguments, "--local", cwd=folder)
    assert done.returncode == 2, done.stderr
    assert (contents(folder), set(folder.rglob("*"))) == before
    return done.stderr


def as_one(files):
    return xr.concat(map(xr.load_dataset, files), "member", data_vars=["t", "step"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--spec f.json -o f.json", "is the input 'f.json'"),
        ("-o a.nc --summary a.nc", "is the output 'a.nc'"),
        ("-o a.nc -o sub/../a.nc", "is the output 'a.nc'"),
        ("-o s{member}.nc --truth s3.nc", "is the input 's3.nc'"),
        ("-o s{member}.nc --set truth=s3.nc", "is the input 's3.nc'"),
        ("-o a{member}.nc --feedback a2.nc", "is the output 'a2.nc'"),
        ("-o new/{name} --increments new/{name}", "is the output"),
        ("--feedback buoy.csv", "is the input 'buoy.csv'"),
        ("--feedback link.csv", "is the input 'buoy.csv'"),
        ("--summary hard.nc", "is the input"),
        ("--in-place --summary mem2.nc", "is the input"),
        ("--in-place --truth mem1.nc", "given twice"),
        ("--in-place hard.nc", "given twice"),
        ("--plots a.nc -o a.nc", "lies in the output 'a.nc'"),
        ("--plots buoy.csv", "lies in the input"),
        ("-o sub.nc", "is a folder"),
        ("--summary pipe.nc", "a device or a pipe"),
    ],
)
def test_an_output_that_would_hit_another_file_is_refused(tmp_path, flags, words):
    files = ensemble(tmp_path)
    (tmp_path / "f.json").write_text('{"seed": 1}')
    (tmp_path / "s3.nc").write_bytes(files[2].read_bytes())
    (tmp_path / "link.csv").symlink_to("buoy.csv")
    os.link(files[0], tmp_path / "hard.nc")
    os.mkfifo(tmp_path / "pipe.nc")
    for name in ("sub", "sub.nc"):
        (tmp_path / name).mkdir()
    message = refused(tmp_path, "analyse", *files, "buoy.csv", *flags.split())
    assert words in message


def test_so_is_one_whose_name_follows_from_the_number_of_members(tmp_path):
    as_one(ensemble(tmp_path, "h5netcdf")).to_netcdf(tmp_path / "all.nc")
    flags = "-o", "new/x.nc", "-o", "mem{member}.nc", "--truth", "mem3.nc"
    (tmp_path / "new").mkdir()
    assert "is the input 'mem3.nc'" in refused(tmp_path, "analyse", "all.nc", "buoy.csv", *flags)


def test_an_experiment_keeps_its_request(tmp_path):
    (tmp_path / "e.json").write_text('{"model": "lorenz63", "cycles": 3}')
    assert "is the input" in refused(tmp_path, "experiment", "e.json", "-o", "e.json")


@pytest.mark.parametrize(
    ("output", "words"),
    [("exp.zarr", "holds the input"), ("exp.zarr/background/a.zarr", "lies in the input")],
)
def test_a_store_that_holds_the_input_is_no_output(tmp_path, output, words):
    members = as_one(ensemble(tmp_path, "h5netcdf"))
    members.to_zarr(tmp_path / "exp.zarr", group="background", zarr_format=2)
    assert words in refused(tmp_path, "analyse", "exp.zarr/background", "buoy.csv", "-o", output)
    for _ in range(2):  # one that is only an output is replaced
        flags = "-o", "exp.zarr/analysis.zarr", "--local"
        done = assimd("analyse", "exp.zarr/background", "buoy.csv", *flags, cwd=tmp_path)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("flags", ["--in-place", "-o out/{name}"])
@pytest.mark.parametrize("last", ["alike", "with more", "with fewer"])
def test_a_forgotten_table_is_not_replaced_by_a_member(tmp_path, flags, last):
    files = ensemble(tmp_path, "h5netcdf", 4)
    member = xr.load_dataset(files[-1])
    others = {"with more": member.assign(a=member.t, b=member.t, c=member.t), "alike": member}
    others.get(last, member[["t"]]).to_netcdf(files[-1])
    message = refused(tmp_path, "analyse", *files, "--obs-std", 0.5, *flags.split())
    assert f"observations={files[-1]}" in message


@pytest.mark.parametrize("role", ["observations=", ""])
def test_observations_on_a_grid_need_their_role_only_on_that_of_the_members(tmp_path, role):
    files = ensemble(tmp_path, "h5netcdf", 4)
    for path in files:
        xr.load_dataset(path)[["t"]].to_netcdf(path)
    if not role:
        xr.load_dataset(files[3]).isel(lat=[1], lon=[1, 2]).to_netcdf(files[3])
    flags = "--obs-std", 0.5, "--local", "--json"
    done = assimd("analyse", *files[:3], f"{role}{files[3]}", *flags)
    assert json.loads(done.stdout)["diagnostics"]["n_obs_used"] == (12 if role else 2)


@pytest.mark.parametrize("flags", first_or_slow([[], ["--json"]]))
def test_a_reader_that_leaves_early_is_no_failure(tmp_path, flags):
    files, (reading, writing) = ensemble(tmp_path), os.pipe()
    os.close(reading)
    command = "analyse", *files, "buoy.csv", "--method", "etkf", "--in-place", "--local", *flags
    done = assimd_process(*command, cwd=tmp_path, stdout=writing)
    os.close(writing)
    assert (done.returncode, done.stderr, is_analysed_once(files)) == (0, "", True)


@pytest.mark.parametrize("flags", first_or_slow([["--json"], []]))
def test_a_failure_to_print_leaves_the_members_as_they_were(tmp_path, flags):
    command = "analyse", *ensemble(tmp_path), "buoy.csv", "--in-place", "--local", *flags
    before = contents(tmp_path)
    with Path("/dev/full").open("w") as stdout:
        done = assimd_process(*command, cwd=tmp_path, stdout=stdout)
    assert done.returncode != 0 and "Traceback" not in done.stderr
    assert contents(tmp_path) == before


def test_new_files_are_kept_then_and_the_command_says_so(tmp_path):
    command = "analyse", *ensemble(tmp_path), "buoy.csv", "-o", "out/{name}", "--local"
    with Path("/dev/full").open("w") as stdout:
        done = assimd_process(*command, cwd=tmp_path, stdout=stdout)
    assert done.returncode != 0 and "All files were written" in done.stderr
    assert is_analysed_once(sorted(tmp_path.glob("out/*")))


def test_an_output_that_fails_takes_the_others_with_it(tmp_path):
    files = ensemble(tmp_path, "packed hdf5")
    (tmp_path / "buoy.csv").write_text("variable,lat,lon,value,error_std\nt,1,11,320,0.1\n")
    flags = "--feedback", "f.csv", "-o", "new/deep/{name}", "--in-place"
    flags += "--set", "qc.outlier_threshold=null"
    assert "packing" in refused(tmp_path, "analyse", *files, "buoy.csv", *flags)


@pytest.fixture
def writer():
    """Makes another process hold a file open for writing."""
    with subprocess.Popen(
        [sys.executable, "-c", "f = open(input(), 'r+b'); print(flush=True); input()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def hold(path):
            print(path, file=process.stdin, flush=True)
            process.stdout.readline()

        yield hold
        process.kill()


def test_a_member_that_the_model_is_still_writing_is_refused(server, tmp_path, writer):
    files = ensemble(tmp_path)
    writer(files[1])
    for flags in (["--in-place"], ["-o", "out/{name}"]):
        message = refused(tmp_path, "analyse", *files, "buoy.csv", *flags)
        assert "mem2.nc' is still open for writing" in message
    with pytest.raises(dalib.InputError, match="open for writing"):
        dalib.analyse(files, tmp_path / "buoy.csv")
    with Client(server.url) as client, pytest.raises(InvalidRequest) as refusal:
        client.analyse(files, tmp_path / "buoy.csv")
    assert refusal.value.code == "file_in_use"


def acl(group):
    """user::rwx user:4242:rw- group::GROUP mask::rw- other::---, as Linux stores it."""
    entries = (1, 7, -1), (2, 6, 4242), (4, group, -1), (16, 6, -1), (32, 0, -1)
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def permissions(path):
    status = path.stat()
    attributes = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    return status.st_uid, status.st_gid, status.st_mode, attributes


@pytest.mark.parametrize("kind", ["classic", "zarr 2"])
@pytest.mark.parametrize("in_place", [True, False])
def test_a_file_that_is_replaced_keeps_its_owner_mode_and_acl(tmp_path, kind, in_place):
    files = ensemble(tmp_path, kind)
    command = "analyse", *files, "buoy.csv", "--local"
    command += ("--in-place",) if in_place else ("-o", "a_{name}")
    if not in_place:
        assimd(*command, cwd=tmp_path)
        files = [path.with_name(f"a_{path.name}") for path in files]
    try:
        os.setxattr(files[0], "system.posix_acl_access", acl(0))
        os.setxattr(files[0], "user.project", b"storm")
        os.setxattr(tmp_path, "system.posix_acl_default", acl(6))  # which the others must not gain
    except OSError as error:
        assert error.errno == errno.EOPNOTSUPP
        pytest.skip("the file system has no ACLs")
    files[1].chmod(0o700)
    if os.geteuid() == 0:
        os.chown(files[2], 4243, 4244)
    paths = [path for file in files for path in (file, *sorted(file.rglob("*")))]
    before, inode = list(map(permissions, paths)), files[0].stat().st_ino
    done = assimd(*command, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert list(map(permissions, paths)) == before
    assert is_analysed_once(files) and files[0].stat().st_ino != inode


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444], ids=oct)
def test_new_files_are_no_more_open_than_the_members(tmp_path, mode):
    (files := ensemble(tmp_path))[1].chmod(mode)
    (usual := tmp_path / "usual").touch()
    flags = "-o", "new_{name}", "-o", "new.npz", "--summary", "new.nc", "--local"
    assimd("analyse", *files, "buoy.csv", *flags, cwd=tmp_path)
    barred = {0o600: 0o077, 0o640: 0o007, 0o444: 0}[mode]
    modes = [path.stat().st_mode for path in tmp_path.glob("new*")]
    assert modes == [usual.stat().st_mode & ~barred] * 5


def test_a_member_whose_owner_cannot_be_kept_is_not_replaced(tmp_path, monkeypatch):
    as_root("giving a file away")
    files = ensemble(tmp_path)
    os.chown(files[2], 4243, 4244)

    def as_for_other_accounts(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "chown", as_for_other_accounts)
    assert "owner" in refused(tmp_path, "analyse", *files, "buoy.csv", "--in-place")


SECOND_RENAME = "os.rename", "os.path.basename(args[1]).startswith('a')", 2


@pytest.mark.parametrize("has_old", [True, False])
@pytest.mark.ci
def test_outputs_that_are_killed_among_their_renames_are_mended(tmp_path, has_old):
    files = ensemble(tmp_path)
    command = "analyse", *files, "buoy.csv", "-o", "out/a{member}.nc", "--local"
    if has_old:
        assimd(*command, "--inflation", 4, cwd=tmp_path)
    before = contents(tmp_path)
    killed = assimd_process(*command, cwd=tmp_path, prelude=signalled(9, *SECOND_RENAME))
    assert killed.returncode == -signal.SIGKILL
    outputs = sorted(tmp_path.glob("out/a*.nc"))
    assert all(path.stat().st_mode & 0o077 == 0 for path in tmp_path.glob("out/.*-new"))
    with pytest.raises(dalib.InputError, match="half done"):
        dalib.analyse(outputs, tmp_path / "buoy.csv")
    if has_old:
        assert "was undone" in assimd("inspect", outputs[2]).stderr
        assert contents(tmp_path) == before
    assert assimd(*command, cwd=tmp_path).returncode == 0
    assert is_analysed_once(sorted(tmp_path.glob("out/*"))) and not list(tmp_path.rglob(".*"))


def test_a_schedulers_sigterm_undoes_them_at_once(tmp_path):
    command = "analyse", *ensemble(tmp_path), "buoy.csv", "-o", "out/a{member}.nc", "--local"
    before = set(tmp_path.rglob("*"))
    done = assimd_process(*command, cwd=tmp_path, prelude=signalled(15, *SECOND_RENAME))
    assert (done.returncode, set(tmp_path.rglob("*"))) == (143, before)


@pytest.mark.parametrize("way", first_or_slow(["in place", "through a server", "by pattern"]))
@pytest.mark.parametrize("kind", FORMATS)
def test_an_output_differs_from_its_input_in_values_and_history_alone(server, tmp_path, kind, way):
    files = outputs = ensemble(tmp_path, kind)
    before = list(map(everything_in, files))
    flags = ["--in-place", "--local"] if way == "in place" else ["--in-place", "--url", server.url]
    if way == "by pattern":
        flags = ["-o", "out/{name}", "--local", "--set", "keep_packing=true"]
        outputs = [tmp_path / "out" / path.name for path in files]
    done = assimd("analyse", *files, "buoy.csv", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert is_analysed_once(outputs)
    for old, new in zip(before, map(everything_in, outputs), strict=True):
        changed = {key for key in old.keys() | new.keys() if old.get(key) != new.get(key)}
        assert changed == ({"t"} if kind == "grib" else {"t", "@history"})
        if isinstance(history := old.get("@history"), str):
            assert new["@history"].startswith(f"{history}\nassimd ")


def test_a_packed_dataset_of_plain_hdf5_is_unpacked_and_all_else_stays(tmp_path):
    files = ensemble(tmp_path, "packed hdf5")
    assimd("analyse", *files, "buoy.csv", "-o", "out/{name}", "--local", cwd=tmp_path)
    outputs = sorted(tmp_path.glob("out/*"))
    assert is_analysed_once(outputs)
    old, new = everything_in(files[0]), everything_in(outputs[0])
    changed = {key for key in old.keys() | new.keys() if old.get(key) != new.get(key)}
    of_packing = {"t@scale_factor", "t@add_offset", "t@_FillValue", "t:order", "t:storage"}
    assert changed == {"t", "@history"} | of_packing
    with h5py.File(outputs[0]) as file:
        assert (file["t"].dtype, file["t"].chunks, file["t"].compression) == ("f8", (2, 2), "gzip")


@pytest.mark.filterwarnings("error:.*unsupported datatype")
def test_unpacking_netcdf_keeps_a_variable_that_cannot_be_read(tmp_path):
    ensemble(tmp_path, count=0)
    files = [write_member(tmp_path / f"m{i}.nc", i, packed=True) for i in range(3)]
    for path in files:
        with h5py.File(path, "r+") as file:
            file["random_state"] = np.void(b"opaque")
    assimd("analyse", *files, "buoy.csv", "-o", "out/{name}", "--local", cwd=tmp_path)
    outputs = sorted(tmp_path.glob("out/*"))
    with pytest.warns(UserWarning, match="unsupported datatype"):
        assert is_analysed_once(outputs)
    with h5py.File(outputs[0]) as file:
        assert file["random_state"][()].tobytes() == b"opaque"
        assert [axis[0].name for axis in file["ocean/t"].dims] == ["/time", "/lat", "/lon"]


def by_shell(files, language):
    return sorted(files, key=lambda path: path.name.replace(".", "") if language else path.name)


@pytest.mark.parametrize("language", [False, True])
def test_a_wildcards_members_count_by_their_numbers(tmp_path, language):
    files = ensemble(tmp_path, count=11)
    flags = "-o", "a{member:03d}.nc", "-o", "all.nc", "--increments", "i{member}.nc", "--local"
    done = assimd("analyse", *by_shell(files, language), "buoy.csv", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for number in range(11):
        for name in (f"a{number + 1:03d}.nc", f"i{number + 1:02d}.nc"):
            assert text_attribute(tmp_path / name, "run") == f"member {number}"
    assert xr.load_dataset(tmp_path / "all.nc").step.values.tolist() == list(range(100, 111))


def test_so_do_those_of_a_job_that_another_client_sent(server, tmp_path):
    with Client(server.url) as client:
        job = client.submit_analysis(sorted(ensemble(tmp_path, count=11)), tmp_path / "buoy.csv")
    assimd("jobs", "result", job.id, "-o", "a{member}.nc", cwd=tmp_path, url=server.url)
    assert text_attribute(tmp_path / "a02.nc", "run") == "member 1"


def test_an_order_of_the_users_own_stays_and_rows_in_doubt_are_refused(tmp_path):
    files = ensemble(tmp_path, count=11)
    np.save(tmp_path / "hx.npy", [[at_buoy(path)] for path in sorted(files)])
    rest = "buoy.csv", "obs_ensemble=hx.npy", "-o", "a{member}.nc"
    assert "rows of obs_ensemble" in refused(tmp_path, "analyse", *sorted(files), *rest)
    for given, second in ((files[::-1], 9), ([f"background={p}" for p in sorted(files)], 9)):
        assert assimd("analyse", *given, *rest, "--local", cwd=tmp_path).returncode == 0
        assert text_attribute(tmp_path / "a02.nc", "run") == f"member {second}"
