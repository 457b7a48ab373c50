"""A series on disk.

    series/<id>/document.json       its owner and name
    series/<id>/<n>/document.json   the n-th claim: an analysis that was begun for some time
    series/<id>/<n>/outcome/        how that ended: its diagnostics and cycling state, or its error
    series/<id>/<n>/prepared/       the outcome of an analysis with no job, while it writes its files

Each folder enters by a rename that only one process can win, and then stays as it is. So there is no
lock, and a listing that is old hides nothing. Of the claims on a time, the last that succeeded is its
cycle.
"""

import bisect
import fcntl
import hashlib
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice, takewhile
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

import orjson

from dalib.analysis.problem import CYCLING_STATE
from dalib.core.types import Array
from workers.faults import Fault, storage_away
from workers.store.bundle import Bundle, link_file, load_array
from workers.store.directory import DataDirectory, Scratch, is_there
from workers.store.jobs import StoredJob
from workers.store.stored import StoredItem

_LOCK = "lock"  # held by the process that analyses with no job


def _is_locked(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _taken_from(job: StoredJob, draft: Bundle) -> dict[str, Any] | None:
    """The result of a job that succeeded, whose cycling state goes into the draft."""
    with suppress(Fault, FileNotFoundError, orjson.JSONDecodeError):  # it was deleted, or lost
        for name in (name for name in CYCLING_STATE if is_there(job.result.path(name))):
            link_file(job.result.path(name), draft.path(name))
        return job.result.document
    return None


def _as_outcome(draft: Bundle, result: Mapping[str, Any]) -> Path:
    """Complete a draft that holds the cycling state of the result."""
    outcome = {"finished_at": time.time(), "diagnostics": result["diagnostics"]}
    outcome |= {"carried": draft.names(), "seed": result["provenance"]["seed"]}
    return draft.write(outcome).folder


@dataclass(frozen=True)
class Claim:
    series: "StoredSeries"
    number: int
    time: str
    latest: str  # the latest time of this claim and all before it
    job: str | None
    submitted_at: float  # which tells its job from a later one with that id

    @property
    def folder(self) -> Path:
        return self.series.claim_folder(self.number)

    @property
    def _result(self) -> Bundle:
        return Bundle(self.folder / "outcome")

    @property
    def _prepared(self) -> Path:
        return self.folder / "prepared"

    def outcome(self) -> dict[str, Any] | None:
        """How it ended, or None until it is concluded. Only a success has `diagnostics`."""
        try:
            return self._result.document
        except FileNotFoundError:
            return None
        except orjson.JSONDecodeError:  # lost in a power cut
            return {}

    def carried(self) -> dict[str, Array]:
        try:
            names = self._result.document["carried"]
            return {name: load_array(self._result.path(name)) for name in names}
        except FileNotFoundError:  # it has just been replaced
            raise storage_away() from None

    def find_job(self) -> StoredJob | None:
        job = StoredJob.find(self.series.directory, self.job or "")
        return job if job and job.record["created_at"] == self.submitted_at else None

    def conclude(self, scratch: Scratch) -> dict[str, Any] | None:
        """Its outcome, which is taken from the job once that is over. Anyone may do so, at any time."""
        if (outcome := self.outcome()) is not None:
            return outcome
        job = self.find_job()
        if (job and not job.is_over()) or _is_locked(self.folder / _LOCK):
            return None
        ending = (job.outcome() if job else None) or {}
        if job and ending.get("status") == "succeeded":
            with scratch.draft() as draft:
                if result := _taken_from(job, Bundle(draft)):
                    self._end(_as_outcome(Bundle(draft), result))
        elif is_there(self._prepared):
            self._end(self._prepared)
        return self.outcome() or self.fail(scratch, ending.get("error"))

    def prepare(self, draft: Bundle, result: Mapping[str, Any]) -> None:
        """Keep a result and its cycling state, which count once this process ends or is killed."""
        with suppress(FileNotFoundError):  # the series was deleted
            self.series.directory.publish(_as_outcome(draft, result), self._prepared)

    def fail(self, scratch: Scratch, error: Mapping[str, Any] | None) -> dict[str, Any]:
        """End with no result, and return the outcome. On a full disk, it is stored when next read."""
        scratch.discard(self._prepared)
        outcome: dict[str, Any] = {"finished_at": time.time()}
        if error is not None:
            outcome["error"] = {"code": error["code"], "detail": error["detail"]}
        with suppress(OSError), scratch.draft() as draft:
            self._end(Bundle(draft).write(outcome).folder)
        return self.outcome() or outcome

    def _end(self, outcome: Path) -> None:
        with suppress(FileNotFoundError):  # the series was deleted, or another has concluded it
            self.series.directory.publish(outcome, self._result.folder)
        claims = self.series.claims_on(self.time)
        succeeded = [claim for claim in claims if "diagnostics" in (claim.outcome() or {})]
        for replaced in succeeded[1:]:
            for name in CYCLING_STATE:
                replaced._result.path(name).unlink(missing_ok=True)


class StoredSeries(StoredItem):
    """Its record has its name."""

    noun = parent = "series"

    @classmethod
    def of_job(cls, job: StoredJob) -> Self | None:
        if "cycle" not in job.record:
            return None
        return cls.find(job.directory, cls.id_of(job.owner, job.record["cycle"]["series"]))

    @staticmethod
    def id_of(owner: str, name: str) -> str:
        return hashlib.sha256(f"{owner} {name}".encode(errors="replace")).hexdigest()[:24]

    @classmethod
    def begin(cls, directory: DataDirectory, scratch: Scratch, owner: str, name: str) -> Self:
        """The series of that name, which is made if there is none."""
        folder = directory.root / cls.parent / cls.id_of(owner, name)
        if not is_there(folder):
            with scratch.draft() as draft:
                Bundle(draft).write({"owner": owner, "name": name, "created_at": time.time()})
                directory.publish(draft, folder)
        return cls.open(directory, folder.name)

    def claim_folder(self, number: int) -> Path:
        return self.folder / f"{number:06d}"

    def count_claims(self) -> int:
        try:
            count = sum(path.name.isdigit() for path in self.folder.iterdir())
        except FileNotFoundError:
            return 0
        while count and not is_there(self.claim_folder(count - 1)):  # listed of a deleted one
            count -= 1
        while is_there(self.claim_folder(count)):
            count += 1
        return count

    def claims(self, count: int | None = None) -> Iterator[Claim]:
        """The claims from the latest time back, the last on a time first. They are read lazily."""
        waiting: list[Claim] = []
        for number in reversed(range(self.count_claims() if count is None else count)):
            try:
                claim = Claim(self, number, **Bundle(self.claim_folder(number)).document)
            except FileNotFoundError:
                return
            except orjson.JSONDecodeError:  # lost in a power cut
                continue
            bisect.insort(waiting, claim, key=attrgetter("time", "number"))
            while waiting and waiting[-1].time >= claim.latest:
                yield waiting.pop()
        yield from reversed(waiting)

    def claims_on(self, moment: str, count: int | None = None) -> list[Claim]:
        recent = takewhile(lambda claim: claim.time >= moment, self.claims(count))
        return [claim for claim in recent if claim.time == moment]

    def _add(self, draft: Path, moment: str, job: str | None, submitted_at: float) -> Claim:
        while True:
            count = self.count_claims()
            for claim in self.claims_on(moment, count) if job else ():
                if (claim.job, claim.submitted_at) == (job, submitted_at):
                    return claim
            latest = max([moment, *(claim.time for claim in islice(self.claims(count), 1))])
            record = {"time": moment, "latest": latest, "job": job, "submitted_at": submitted_at}
            Bundle(draft).write(record)
            claim = Claim(self, count, moment, latest, job, submitted_at)
            if self.directory.publish(draft, claim.folder):
                return claim

    def claim_for(self, job: StoredJob, scratch: Scratch) -> Claim:
        """The job's claim, which is made if it has none."""
        with scratch.draft() as draft:
            return self._add(draft, job.record["cycle"]["time"], job.id, job.record["created_at"])

    @contextmanager
    def claimed(self, moment: str, scratch: Scratch) -> Iterator[Claim]:
        """A claim for this process. It counts as failed unless the process has prepared a result."""
        with scratch.draft() as draft, (draft / _LOCK).open("wb") as lock:
            with suppress(OSError):  # the file system has no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield self._add(draft, moment, None, time.time())
