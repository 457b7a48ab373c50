"""Leases and scratch folders go by heartbeats."""

import os

import pytest

import dalib
from service.results import require_success
from tests.support.cases import small_request
from tests.support.jobs import stored_analysis
from workers.faults import PAUSED, Fault
from workers.kinds import analysis, experiment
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
    link_view = analysis._link_view

    def swept_before_the_view(plan, out):
        out.folder.rename(tmp_path / "swept")
        link_view(plan, out)

    monkeypatch.setattr(analysis, "_link_view", swept_before_the_view)
    with pytest.raises(FileNotFoundError):
        step()
    assert job.outcome() is None


def test_a_part_that_pauses_at_every_checkpoint_ends_with_the_same_numbers(tmp_path, monkeypatch):
    request = {"model": "lorenz63", "cycles": 600, "repeats": 3, "seed": 1}
    job, step = stored_analysis(tmp_path, request, {}, Settings(checkpoint_seconds=0), "experiment")
    monkeypatch.setattr(experiment, "is_asked_to_pause", lambda: True)
    monkeypatch.setattr(experiment, "_WORK_PER_PART", 1e30)  # so that one part has all repeats
    codes = []
    while job.pending_steps() and len(codes) < 20:
        try:
            step()
        except Fault as fault:
            codes.append(fault.code)
    assert codes == [PAUSED] * 6  # each repeat can stop after 256 and 512 cycles
    assert job.result.document["runs"] == dalib.experiment(request)["runs"]


def test_the_turns_of_a_step_cost_no_tries_and_their_times_add_up(ledger):
    job, _ = stored_analysis(ledger.directory.root, {}, small_request(), ledger.settings)
    for _ in range(3):
        tries, started_at = ledger.index.started(job.id, "start")
        assert (tries, job.outcome()) == (1, None)
        ledger.end_turn(job, "start", 0.4 * ledger.settings.max_job_seconds, started_at)
    assert job.outcome()["error"]["code"] == "max_job_seconds"
