"""A job as the API shows it."""

from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, Field

from service.problems import Problem
from workers.faults import not_found
from workers.queue.ledger import Ledger
from workers.store.jobs import Job

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class JobView(BaseModel):
    """One job."""

    model_config = {"title": "Job"}

    id: str
    kind: str
    status: Status
    progress: float = Field(description="From 0 to 1.")
    label: str | None
    series: str | None = Field(description="That it is a cycle of.")
    cycle_time: str | None = Field(description="Its time in that series.")
    preset: str | None = Field(description="That an experiment began from.")
    owner: str = Field(description='The name on the key, or "-" on a server without keys.')
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    error: Problem | None


def moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


def view(ledger: Ledger, job: Job, unstarted: bool = False) -> JobView:
    """`unstarted` says that the job was queued just now, which saves asking."""
    state = None if unstarted else job.outcome()
    if state is None and not unstarted:
        state = ledger.index.live(job.id)
        if job.is_over():  # ending clears the live status, which would then read "queued"
            state = job.outcome()
            if state is None:
                raise not_found("job")
    state = state or {"status": "queued"}
    return JobView.model_validate(
        {
            "id": job.id,
            **{name: job.record[name] for name in ("kind", "label", "owner")},
            "series": job.record.get("cycle", {}).get("series"),
            "cycle_time": job.record.get("cycle", {}).get("time"),
            "preset": job.record["spec"].get("preset"),
            "status": state["status"],
            "progress": state.get("progress", float(state["status"] == "succeeded")),
            "created_at": moment(job.record["created_at"]),
            "started_at": moment(state.get("started_at")),
            "finished_at": moment(state.get("finished_at")),
            "error": state.get("error"),
        }
    )
