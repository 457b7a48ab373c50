"""The publisher, whatever stops it and at whichever step."""

import errno
import itertools
import json
import os
import shutil
import signal
import sys
from unittest.mock import Mock

import pytest
import xxhash

import dalib
from dalib.files.publishing.journal import mend
from dalib.files.publishing.publisher import Publication
from tests.support.command import contents
from tests.support.needs import first_or_slow

CALLS = ("open", "os.rename", "os.link", "os.remove", "os.rmdir", "os.mkdir", "os.chmod")


def until_killed(step, work):
    """In a copy of this process, which is killed before its `step`-th call on the file system."""
    if (child := os.fork()) == 0:
        calls = itertools.count()
        try:
            sys.addaudithook(
                lambda event, _: (
                    event in CALLS and next(calls) == step and os.kill(os.getpid(), signal.SIGKILL)
                )
            )
            work()
        finally:
            os._exit(0)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


def small_members(folder, as_stores):
    shutil.rmtree(folder, ignore_errors=True)
    paths = [folder / name / "restart" for name in "abc"]
    for path in paths:
        put(path, "old", as_stores)
    return paths


def put(path, text, as_store):
    file = path / "chunk" if as_store else path
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)


def replace(paths, as_stores):
    with Publication(in_place=paths) as publication:
        for draft in publication.drafts_in_place():
            put(draft, "new", as_stores)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("as_stores", first_or_slow([False, True]))
@pytest.mark.ci
def test_a_kill_at_any_step_also_of_the_mending_leaves_all_old_or_all_new(tmp_path, as_stores):
    folder, seen = tmp_path / "run", set()
    for step in itertools.count():
        paths = small_members(folder, as_stores)
        if not until_killed(step, lambda: replace(paths, as_stores)):  # noqa: B023
            break
        shown = {text for name, text in contents(folder).items() if "assimd" not in str(name)}
        assert shown <= {b"old", b"new"}
        if len(shown) > 1:
            seen.add("half")
            with pytest.raises(dalib.InputError, match="half done"):
                dalib.analyse(paths, [1.0], obs_std=1)
            for moment in range(step % 3, 40, 3):
                until_killed(moment, lambda: mend(paths[2]))  # noqa: B023
                if not (folder / "c/.restart.assimd-journal").exists():
                    break
        mended = [found for path in paths[::-1] if (found := mend(path))]
        left = list(contents(folder).values())
        assert left in ([b"old"] * 3, [b"new"] * 3), step
        if mended:
            assert mended[0].was_done == (left[0] == b"new")
        seen.add(left[0])
    assert seen == {"half", b"old", b"new"}


def half_replaced(folder):
    for step in itertools.count():
        paths = small_members(folder, False)
        until_killed(step, lambda: replace(paths, False))  # noqa: B023
        if paths[0].read_text() == "new":
            return paths


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.ci
def test_a_copy_mends_itself_and_newer_work_is_never_undone(tmp_path):
    paths = half_replaced(tmp_path / "run")
    shutil.copytree(tmp_path / "run", tmp_path / "copy")
    mend(tmp_path / "copy/b/restart")
    assert (set(contents(tmp_path / "copy").values()), paths[0].read_text()) == ({b"old"}, "new")
    paths[0].write_text("a forecast made since")
    before = contents(tmp_path / "run")
    with pytest.raises(dalib.InputError, match="changed since"):
        mend(paths[1])
    assert contents(tmp_path / "run") == before


def test_a_living_run_is_left_alone_and_a_changed_member_stops_it(tmp_path):
    paths = small_members(tmp_path / "run", False)
    with (
        pytest.raises(dalib.InputError, match="changed during the analysis"),
        Publication(in_place=paths) as publication,
    ):
        for draft in publication.drafts_in_place():
            draft.write_text("new")
        with pytest.raises(dalib.InputError, match="Another run"):
            mend(paths[1])
        paths[2].write_text("other")
    assert sorted(contents(tmp_path / "run").values()) == [b"old", b"old", b"other"]


def test_a_full_disk_at_any_step_changes_nothing(tmp_path, monkeypatch):
    sync = os.fsync
    for step in itertools.count():
        paths, calls = small_members(tmp_path / "run", False), itertools.count()

        def full(descriptor):
            if next(calls) == step:  # noqa: B023
                raise OSError(errno.ENOSPC, "No space left on device")
            sync(descriptor)

        monkeypatch.setattr(os, "fsync", full)
        try:
            replace(paths, False)
            break
        except OSError:
            assert list(contents(tmp_path / "run").values()) == [b"old"] * 3
    assert step > 10


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("has_links", [True, False], ids=["hard links", "no hard links"])
@pytest.mark.slow
def test_outputs_of_every_kind_appear_together_wherever_the_kill_falls(tmp_path, has_links):
    """A new file, an old one, a link, a new store, and a file with the bytes that it had."""
    folder, names = tmp_path / "run", ["new", "old", "link", "store", "same"]

    def publish():
        if not has_links:
            os.link = Mock(side_effect=PermissionError)
        with Publication() as publication:
            for some in (names[:2], names[2:]):
                for draft in publication.drafts([folder / name for name in some]):
                    put(draft, "new", draft.name == "store")

    def shown():
        return {str(name): text for name, text in contents(folder).items()}

    new = dict.fromkeys(["new", "old", "link", "store/chunk", "same"], b"new") | {"aim": b"old"}
    for step in itertools.count():
        shutil.rmtree(folder, ignore_errors=True)
        for name, text in (("old", "old"), ("aim", "old"), ("same", "new")):
            put(folder / name, text, False)
        (folder / "link").symlink_to("aim")
        old = shown()
        if not until_killed(step, publish):
            break
        until_killed(step % 17, lambda: mend(folder / "old"))
        mend(folder / "new")
        assert shown() in (old, new) and (folder / "link").is_symlink() == (shown() == old), step
    assert shown() == new and step > 50


def test_what_version_0_2_left_half_done_is_undone(tmp_path):
    paths = small_members(tmp_path / "run", False)
    for path in paths:
        os.link(path, path.with_name(".restart.assimd-old"))
        path.with_name(".restart.assimd-new").write_text("new")
        listing = {"members": [os.path.relpath(other, path.parent) for other in paths]}
        path.with_name(".restart.assimd-journal").write_text(json.dumps(listing) + "\n")
    paths[0].with_name(".restart.assimd-new").replace(paths[0])
    with paths[0].with_name(".restart.assimd-journal").open("a") as journal:
        print(json.dumps({"replacing": [xxhash.xxh3_128_hexdigest(b"new")] * 3}), file=journal)
    assert not mend(paths[2]).was_done
    assert list(contents(tmp_path / "run").values()) == [b"old"] * 3


def test_a_journal_has_no_say_over_files_that_have_none(tmp_path):
    (other := tmp_path / "other").write_text("new")
    paths = small_members(tmp_path / "run", False)
    entry = {"members": ["restart", "../../other"], "added": [1]}
    entry["replacing"] = [xxhash.xxh3_128_hexdigest(b"new")] * 2
    paths[0].with_name(".restart.assimd-journal").write_text(json.dumps(entry) + "\n")
    assert mend(paths[0]) and other.read_text() == "new"
