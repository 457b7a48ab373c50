"""Leases and scratch folders go by heartbeats."""

import os

import pytest

from service.results import require_success
from tests.support.cases import small_request
from tests.support.jobs import stored_analysis
from workers.faults import Fault
from workers.kinds import analysis
from workers.queue.janitor import Janitor
from workers.queue.ledger import Ledger
from workers.queue.scheduler import Lease
from workers.settings import Settings
from workers.store.directory import new_id
from workers.store.jobs import StoredJob


@pytest.fixture
def ledger(tmp_path, external_redis):
    with Ledger.open(
        Settings(data_dir=tmp_path / "data", redis_url=external_redis.url), True
    ) as own:
        yield own


def test_a_lapsed_lease_neither_returns_nor_frees_anothers_task(ledger):
    job, _ = stored_analysis(ledger.directory.root, {}, small_request(), ledger.settings)
    ledger.advance(job)
    (task,), key = ledger.scheduler.active(), ledger.space.key("lease", f"{job.id}-start")
    first, second = Lease(ledger.space, task), Lease(ledger.space, task)
    assert first.hold() and not first.has_lapsed
    ledger.space.redis.delete(key)
    assert first.hold() and first.has_lapsed
    ledger.space.redis.delete(key)
    assert second.hold()
    ledger.space.redis.persist(key)
    assert not first.hold()
    ledger.scheduler.dispatch(job.owner, first)
    assert list(ledger.scheduler.active()) == [task]
    ledger.scheduler.dispatch(job.owner, second)
    assert not ledger.scheduler.active() and not first.hold()


def test_drafts_go_by_their_owners_heartbeat_and_not_by_age(ledger):
    names = new_id(), new_id(), "a user's"
    living, dead, foreign = (ledger.directory.root / "tmp" / name for name in names)
    for folder, age in ((living, 0), (dead, 2**32), (foreign, 0)):
        folder.mkdir()
        os.utime(folder, (age, age))
    ledger.space.redis.set(ledger.space.key("pulse", living.name), 1)
    janitor = Janitor(ledger)
    janitor.round()
    assert dead.exists()
    for _ in range(30):
        janitor.round()
    assert (living.exists(), dead.exists(), foreign.exists()) == (True, False, True)


def test_a_job_that_ends_while_it_is_looked_at_is_not_taken_for_deleted(tmp_path, monkeypatch):
    job, step = stored_analysis(tmp_path, {}, small_request(), Settings())
    outcome = StoredJob.outcome

    def ending_just_after(own):
        found = outcome(own)
        step()
        return found

    monkeypatch.setattr(StoredJob, "outcome", ending_just_after)
    with pytest.raises(Fault, match="has not ended"):
        require_success(job)


def test_a_draft_that_was_removed_is_not_made_anew(tmp_path, monkeypatch):
    spec, settings = {"localization": {"radius": 7}}, Settings(tile_values=4000)
    job, step = stored_analysis(tmp_path, spec, small_request(0, 8, 1000), settings)
    while job.pending_steps() != ["gather"]:
        step()
    (job.plan.folder / "view" / "table").mkdir(parents=True)
    write = analysis.Bundle.write_blocks

    def swept_after_the_last_field(bundle, name, *arguments):
        write(bundle, name, *arguments)
        if name == analysis.FIELDS[-1]:
            bundle.folder.rename(tmp_path / "swept")

    monkeypatch.setattr(analysis.Bundle, "write_blocks", swept_after_the_last_field)
    with pytest.raises(FileNotFoundError):
        step()
    assert job.outcome() is None
