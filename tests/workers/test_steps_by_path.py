"""What happens to files that were named by path, between a job's steps and within them."""

import errno
import itertools
import os
import resource
import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

from dalib import DalibError
from dalib.core import mapped
from dalib.files import outputs
from dalib.files.publishing.publisher import Publication
from tests.support.jobs import stored_analysis
from tests.support.ocean import OPTIONS, K, ocean, write
from workers.kinds import analysis
from workers.kinds.tiles import SharedFiles
from workers.paths import results
from workers.settings import Settings
from workers.store.directory import DataDirectory, Scratch
from workers.store.jobs import StoredJob
from workers.store.users import LOCAL_USER, Roots


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(mapped, "LARGE", 20)
    monkeypatch.setattr("dalib.core.runs._SHORT", 4)
    (root := tmp_path / "run").mkdir()
    # `height` is written straight into the drafts, and `temp`, which has records, is not.
    write(root, ocean(), {"format": "NETCDF3_64BIT", "unlimited_dims": ["depth"]})
    Roots(DataDirectory.open(tmp_path / "data")).grant(LOCAL_USER.name, root)
    return root


def begin(root, members="m*.nc"):
    files = {
        "background": {"path": f"{root}/{members}"},
        "observations": {"path": f"{root}/obs.csv"},
    }
    spec = files | OPTIONS | {"method": "enkf"}
    return stored_analysis(root.parent / "data", spec, {}, Settings(tile_values=2000))


def finish(step):
    while step():
        pass


def rewritten_with_its_old_time(root):
    status, data = (path := root / "m1.nc").stat(), path.read_bytes()
    while path.stat().st_ctime_ns == status.st_ctime_ns:
        path.write_bytes(data[:-1] + b"\1")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def linked_outside(root):
    (root / "m1.nc").symlink_to((root / "m1.nc").rename(root.parent / "elsewhere.nc"))


def revoked(root):
    Roots(DataDirectory.open(root.parent / "data")).revoke(LOCAL_USER.name, None)


CHANGES = [
    (rewritten_with_its_old_time, "file_changed"),
    (
        lambda root: shutil.copy2(root / "m1.nc", root / "new").replace(root / "m1.nc"),
        "file_changed",
    ),
    (lambda root: (root / "obs.csv").unlink(), "file_changed"),
    (linked_outside, "outside_roots"),
    (revoked, "no_roots"),
]


@pytest.mark.parametrize(("change", "code"), CHANGES)
@pytest.mark.parametrize("steps_before", [0, 2, "while writing"])
def test_a_change_is_refused_and_nothing_appears(root, monkeypatch, change, code, steps_before):
    job, step = begin(root)
    if steps_before == "while writing":
        write_members = outputs.write_members
        monkeypatch.setattr(
            outputs, "write_members", lambda *given: (write_members(*given), change(root))
        )
    else:
        assert all(step() for _ in range(steps_before))
        change(root)
    with pytest.raises(DalibError) as refusal:
        finish(step)
    assert refusal.value.code == code
    results.tidy(job, job.outcome())
    assert not list(root.glob("*analysis*"))


def test_the_plan_points_to_the_members(root):
    job, step = begin(root)
    step()
    pointed = [file for file, *_ in job.plan.document["arrays"].values() if file >= 0]
    assert len(pointed) == 2 * K and len(set(pointed)) == K


def test_tiles_write_into_chunks_where_they_lie(root):
    outputs_by_storage = []
    for storage in ({}, {"encoding": {"temp": {"chunksizes": (3, 7, 10)}}}):
        write(root, ocean(), storage)
        job, step = begin(root)
        step()
        assert (job.plan.folder / "drafts" / "analysis.npy").stat().st_size < 1000
        finish(step)
        outputs_by_storage.append(list(map(xr.load_dataset, results.targets_of(job))))
    for in_one_piece, chunked in zip(*outputs_by_storage, strict=True):
        assert chunked.temp.encoding["chunksizes"] == (3, 7, 10)
        xr.testing.assert_identical(in_one_piece, chunked)


@pytest.mark.parametrize(("owner", "name"), [(Publication, "_publish"), (StoredJob, "end")])
def test_a_job_that_runs_again_gives_the_same_bytes(root, monkeypatch, owner, name):
    def killed(*_):
        raise KeyboardInterrupt

    undisturbed, step = begin(root)
    finish(step)
    job, step = begin(root)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, killed)
        finish(step)
    assert len(list(root.glob("analysis*"))) == 1 + (name == "end")
    finish(step)
    results.tidy(job, job.outcome())
    assert {path.name for path in root.glob("*analysis*")} == {
        f"analysis-{own.id}" for own in (job, undisturbed)
    }
    for one, other in zip(*map(results.targets_of, (job, undisturbed)), strict=True):
        assert one.read_bytes() == other.read_bytes()


def until_the_last_step(root):
    undisturbed, step = begin(root)
    finish(step)
    job, step = begin(root)
    while job.pending_steps() != ["gather"]:
        step()
    return job, step, [path.read_bytes() for path in results.targets_of(undisturbed)]


@pytest.mark.parametrize(
    "lost", [".analysis-*/*-2", "../data/jobs/*/work/plan/drafts/increment.npy"]
)
def test_what_the_disk_has_lost_of_the_tiles_is_done_again(root, lost):
    job, step, expected = until_the_last_step(root)
    (draft,) = root.glob(lost)
    draft.write_bytes(bytes(draft.stat().st_size))
    finish(step)
    assert [path.read_bytes() for path in results.targets_of(job)] == expected
    assert np.nanmax(np.abs(job.result.arrays["increment"])) > 0.1


def test_a_tile_that_wakes_after_the_end_cannot_write_to_the_members(root):
    job, step, expected = until_the_last_step(root)
    shared = SharedFiles(job, job.plan.folder / "drafts", job.plan.document["hidden"])
    with shared.writing() as files, files[0].open("r+b", buffering=0) as suspended:
        finish(step)
        suspended.write(bytes(5000))
        assert not any(file.exists() for file in files)
    assert [path.read_bytes() for path in results.targets_of(job)] == expected


def test_tiles_do_not_follow_a_link_in_the_place_of_their_drafts(root):
    job, step = begin(root)
    step()
    (hidden,) = root.glob(".analysis-*")
    hidden.symlink_to(outside := hidden.rename(root.parent / "outside"))
    before = [path.read_bytes() for path in sorted(outside.iterdir())]
    with pytest.raises(DalibError):
        step()
    assert [path.read_bytes() for path in sorted(outside.iterdir())] == before
    assert len(before) == K and job.outcome() is None


def test_a_link_in_the_place_of_the_results_is_not_followed(root):
    job, step = begin(root)
    (outside := root.parent / "outside").mkdir()
    (outside / "m0.nc").write_text("kept")
    (root / f"analysis-{job.id}").symlink_to(outside)
    finish(step)
    results.tidy(job, job.outcome())
    assert [path.read_text() for path in outside.iterdir()] == ["kept"]
    assert len(list((root / f"analysis-{job.id}").iterdir())) == K


def test_a_full_disk_beside_the_members_is_named(root, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(outputs, "write_members", full)
    with pytest.raises(DalibError, match="no space beside the members"):
        finish(begin(root)[1])


def test_no_members_appear_if_the_result_cannot_be_written(root, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(analysis, "save_reasons", full)
    job, step = begin(root)
    with pytest.raises(OSError, match="No space"):
        finish(step)
    results.tidy(job, job.outcome())
    assert not list(root.glob("*analysis*"))


@pytest.mark.parametrize("ending", ["succeeded", "failed", "cancelled"])
def test_a_job_killed_among_its_folders_leaves_all_of_them_or_none(root, monkeypatch, ending):
    for i in range(K):
        (root / f"mem{i}").mkdir()
        (root / f"m{i}.nc").rename(root / f"mem{i}/m.nc")
    job, step = begin(root, "mem*/m.nc")
    replace, calls = Path.replace, itertools.count()

    def killed_at_the_third(*paths):
        if next(calls) == 2:
            raise KeyboardInterrupt
        replace(*paths)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", killed_at_the_third)
        finish(step)
    assert len(list(root.glob("mem*/analysis*"))) == 2
    if ending != "succeeded":
        job.abort(Scratch(root.parent / "scratch"), ending, None, None)
    finish(step)
    results.tidy(job, job.outcome())
    left = sorted(root.glob("mem*/*analysis*/*"))
    assert left == (results.targets_of(job) if ending == "succeeded" else [])
    results.tidy(job, {"status": "failed"})  # as when its own record is lost later
    assert sorted(root.glob("mem*/*analysis*/*")) == left


def test_tidying_needs_no_descriptor_for_each_folder(tmp_path):
    folders = [tmp_path / f"mem{i}" for i in range(200)]
    files = [{"field": "background", "path": str(folder / "m.nc")} for folder in folders]
    job = StoredJob(DataDirectory.open(tmp_path / "data"), "0" * 24, {"files": files})
    for folder in folders:
        (folder / f"analysis-{job.id}").mkdir(parents=True)
    (folders[-1] / f".analysis-{job.id}-try").mkdir()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 50, limits[1]))
    try:
        results.tidy(job, {"status": "failed"})
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert not list(tmp_path.glob("mem*/*"))
