"""A job on disk.

    jobs/<id>/document.json, *.npy, *.file   the request
    jobs/<id>/work/plan/, part-<i>/          while a job that was split is running
    jobs/<id>/outcome/                       the result or the error

A job ends when `outcome` appears. Only one rename to that name can succeed, so it ends once.
"""

import time
from functools import cached_property
from itertools import dropwhile
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import orjson

from dalib.core.result import Record, View
from dalib.formats.json import to_json
from workers.faults import Fault
from workers.store.bundle import Bundle, size_of
from workers.store.directory import Scratch, is_there, read_document
from workers.store.stored import StoredItem

START, GATHER = "start", "gather"


class InputFile(TypedDict):
    """A file that only a worker's child will read."""

    field: str  # the array that it holds, or "data" for the whole request
    name: str  # as the sender called it
    format: str
    array: str | None  # the variable wanted from it, if one was named
    assimilated: NotRequired[str]  # as in `Source`
    stored: NotRequired[str]  # its name in the job's folder; or else
    path: NotRequired[str]  # where it lies,
    state: NotRequired[str]  # and its mark when it was submitted


def part_step(index: int) -> str:
    return f"part-{index:06d}"


class StoredJob(StoredItem):
    """Its record has kind, label, spec, files, small and bytes."""

    noun, parent = "job", "jobs"

    @property
    def listed(self) -> dict[str, str]:
        """What lists are filtered by."""
        name = self.record["label"] or self.record["spec"].get("preset") or ""
        series = self.record.get("cycle", {}).get("series", "")
        return {"kind": self.record["kind"], "name": name, "series": series}

    @cached_property
    def inputs(self) -> Bundle:
        return Bundle(self.folder)

    @cached_property
    def result(self) -> Bundle:
        return Bundle(self.folder / "outcome")

    @cached_property
    def view(self) -> Bundle:
        """What the input files said, for the feedback table and the plots."""
        return Bundle(self.result.folder / "view")

    def finished(self) -> Record:
        """The result of a job that succeeded, with its inputs."""
        has_view = self.view.folder.exists()
        view = View(self.view.document["fields"], self.view.arrays) if has_view else None
        return Record(self.result.document, self.result.arrays, self.inputs.arrays, view)

    @property
    def work(self) -> Path:
        return self.folder / "work"

    @property
    def plan(self) -> Bundle:
        return Bundle(self.work / "plan")

    def part(self, index: int) -> Bundle:
        folder = self.work / part_step(index)
        is_there(folder)  # this machine may remember it as missing
        return Bundle(folder)

    def is_over(self) -> bool:
        return is_there(self.result.folder) or not is_there(self.folder)

    def outcome(self) -> dict[str, Any] | None:
        """Return status, error, started_at, finished_at and bytes, once the job has ended."""
        try:
            return read_document(self.result.folder / "status.json")
        except FileNotFoundError:
            return None
        except orjson.JSONDecodeError:
            fault = Fault(500, "result_lost", "The result was lost from the disk. Submit it again.")
            times = {"started_at": None, "finished_at": self.record["created_at"]}
            return {"status": "failed", "error": fault.document(), **times, "bytes": 0}

    def remove_analysis(self, scratch: Scratch) -> dict[str, Any] | None:
        """Remove the result's members, and keep all else. Returns the outcome as it then is."""
        self.result.path("analysis").unlink(missing_ok=True)
        if (outcome := self.outcome()) is not None:
            outcome["bytes"] = size_of(self.result.folder)
            with scratch.draft() as draft:
                (status := draft / "status.json").write_bytes(to_json(outcome))
                self.directory.flush([status])
                status.replace(self.result.folder / status.name)
        return outcome

    def count_parts(self) -> int:
        try:
            return self.plan.document["parts"] if is_there(self.work) else 0
        except FileNotFoundError:
            return 0

    def pending_steps(self) -> list[str]:
        """What could run now."""
        if self.is_over():
            return []
        parts = self.count_parts()
        if not parts:
            return [START]
        try:
            done = {path.name for path in self.work.iterdir()}
        except FileNotFoundError:
            return []
        unlisted = (step for i in range(parts) if (step := part_step(i)) not in done)
        # The listing may be old. That matters only if it hides that all are done.
        return list(dropwhile(lambda step: is_there(self.work / step), unlisted)) or [GATHER]

    def publish(self, draft: Path, target: Path) -> bool:
        # An idempotency key gives a deleted job's id to its successor, which must not get this.
        current = StoredJob.find(self.directory, self.id)
        if current is None or current.record["created_at"] != self.record["created_at"]:
            return False
        try:
            if target.parent == self.work:
                if self.is_over():
                    return False
                self.work.mkdir(exist_ok=True)
            return self.directory.publish(draft, target)
        except FileNotFoundError:
            if self.is_over():
                return False
            raise

    def end(
        self, draft: Path, status: str, started_at: float | None, fault: Fault | None = None
    ) -> bool:
        """Make `draft` the outcome, unless the job has ended already."""
        ending = {"status": status, "error": fault and fault.document(), "bytes": size_of(draft)}
        times = {"started_at": started_at, "finished_at": time.time()}
        (draft / "status.json").write_bytes(to_json(ending | times))
        return self.publish(draft, self.result.folder)

    def abort(
        self, scratch: Scratch, status: str, started_at: float | None, fault: Fault | None
    ) -> bool:
        with scratch.draft() as draft:
            return self.end(draft, status, started_at, fault)
