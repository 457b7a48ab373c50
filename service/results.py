"""A job and its result as the API shows them, in the format that the client asks for."""

import os
import re
import zlib
from collections.abc import Sequence
from datetime import datetime
from io import BytesIO
from pathlib import Path
from typing import Any, Literal

from fastapi import Response
from fastapi.responses import FileResponse
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from service.gateway import Call
from service.problems import Problem
from workers.faults import Fault, not_found
from workers.kinds import KINDS
from workers.kinds.base import PLAIN_FORMATS
from workers.kinds.steps import encode_result, write_result
from workers.queue.ledger import Ledger
from workers.store.jobs import StoredJob

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Format = Literal["json", "npz", "netcdf", "csv", "members", "increments", "summary", "feedback"]
Image = Literal["png", "svg", "pdf"]

_FILES = {  # each format's media type and suffix
    "json": ("application/json", "json"),
    "npz": ("application/x-npz", "npz"),
    "netcdf": ("application/x-netcdf", "nc"),
    "csv": ("text/csv", "csv"),
    "members": ("application/zip", "zip"),
    "increments": ("application/zip", "increments.zip"),
    "summary": ("application/x-netcdf", "summary.nc"),
    "feedback": ("application/x-netcdf", "feedback.nc"),
}
MEDIA_TYPES = {name: media_type for name, (media_type, _) in _FILES.items()}
IMAGES = {"png": "image/png", "svg": "image/svg+xml", "pdf": "application/pdf"}
_ACCEPTED = {media: name for name, media in reversed(MEDIA_TYPES.items())} | {
    "application/octet-stream": "npz",
    "application/netcdf": "netcdf",
    "application/*": "json",
    "*/*": "json",
}
# Bytes of result up to which no file is made. Writing JSON holds the GIL, and copying does not.
_IN_MEMORY = {"json": 1 << 18, "npz": 1 << 25}


class JobView(BaseModel):
    """One job."""

    model_config = {"title": "Job"}

    id: str
    kind: str
    status: Status
    progress: float = Field(description="From 0 to 1.")
    label: str | None
    series: str | None = Field(description="The series of which it is a cycle.")
    cycle_time: str | None = Field(description="Its time in that series.")
    preset: str | None = Field(description="The preset from which an experiment began.")
    owner: str = Field(description='The name on the key, or "-" on a server without keys.')
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    error: Problem | None


def view(ledger: Ledger, job: StoredJob, unstarted: bool = False) -> JobView:
    """A job as it stands, or with `unstarted` as it was when it was queued just now."""
    state = None if unstarted else job.outcome()
    if state is None and not unstarted:
        state = ledger.index.live(job.id)
        if job.is_over():  # ending clears the live status, which would then read "queued"
            state = job.outcome()
            if state is None:
                raise not_found("job")
    unset = {"status": "queued", "started_at": None, "finished_at": None, "error": None}
    state, cycle = unset | (state or {}), job.record.get("cycle", {})
    state.setdefault("progress", float(state["status"] == "succeeded"))
    about = {"id": job.id, "series": cycle.get("series"), "cycle_time": cycle.get("time")}
    return JobView(**job.record | about | state, preset=job.record["spec"].get("preset"))


class Download(FileResponse):
    chunk_size = 1 << 20


def choose_format(what: str, offered: Sequence[str], asked: str | None, call: Call) -> str:
    for wanted in [asked] if asked else _by_preference(call.request.headers.get("accept") or "*/*"):
        if wanted in offered:
            return wanted
    raise Fault(406, "format_not_offered", f"This {what} comes as {', '.join(offered)}.", "format")


def result_format_of(kind: str, asked: str | None, call: Call) -> str:
    return choose_format(f"{kind}'s result", KINDS[kind].result_formats, asked, call)


def _by_preference(accept: str) -> list[str]:
    ranked: list[tuple[float, bool, int, str]] = []
    for entry in accept.lower().split(","):
        media, quality = entry.partition(";")[0].strip(), re.search(r"q=([01](\.\d*)?)", entry)
        if media in _ACCEPTED and (weight := float(quality[1]) if quality else 1) > 0:
            ranked.append((-weight, "*" in media, len(ranked), _ACCEPTED[media]))
    return [entry[-1] for entry in sorted(ranked)]


def require_success(job: StoredJob) -> dict[str, Any]:
    """The outcome of a job that succeeded. Otherwise raises the job's own error, or says why none."""
    if not job.is_over():  # asked first, since it may end between the two questions
        detail = "The job has not ended. Add ?wait=SECONDS to wait."
        raise Fault(409, "not_finished", detail, retry_after=1)
    if (outcome := job.outcome()) is None:
        raise not_found("job")
    if outcome["status"] == "cancelled":
        raise Fault(409, "cancelled", "The job was cancelled, so it has no result.")
    if error := outcome["error"]:
        raise Fault(error["status"], error["code"], error["detail"], error.get("field"))
    return outcome


def _at_hand(
    job: StoredJob, result_format: str, names: list[str] | None, path: Path, ranged: bool
) -> bytes | bool:
    """A small result itself, or else whether its file is there already."""
    size = require_success(job)["bytes"]
    if names is not None:
        if result_format not in PLAIN_FORMATS:
            detail = "arrays applies to JSON and npz only."
            raise Fault(422, "unsupported_combination", detail, "arrays")
        wanted = set(names) & set(job.result.names())
        size = sum(job.result.path(name).stat().st_size for name in wanted)
    if size <= _IN_MEMORY.get(result_format, -1) and not ranged:
        buffer = BytesIO()
        write_result(job, result_format, names, buffer)
        return buffer.getvalue()
    try:
        os.utime(path)  # the janitor goes by this
    except FileNotFoundError:
        return False
    return True


async def result_response(
    call: Call, job: StoredJob, result_format: str, arrays: str | None
) -> Response:
    names = None if arrays is None else sorted(filter(None, arrays.split(",")))
    chosen, scratch = zlib.crc32(repr(names).encode()), call.ledger.scratch
    version = f"{job.id}-{job.record['created_at']}-{result_format}-{chosen}"
    path, ranged = scratch.folder / f"{version}.download", "range" in call.request.headers
    media_type, suffix = _FILES[result_format]
    headers = {"ETag": f'"{version}"', "Vary": "Accept"}
    if result_format != "json":
        headers["Content-Disposition"] = f'attachment; filename="{job.id}.{suffix}"'
    try:
        ready = await call.run(_at_hand, job, result_format, names, path, ranged, heavy=False)
        if isinstance(ready, bytes):
            return Response(ready, headers=headers, media_type=media_type)
        if not ready:
            draft = await run_in_threadpool(scratch.new_folder) / path.name
            try:
                await call.run(encode_result, job, result_format, names, draft, call.settings)
                await run_in_threadpool(draft.rename, path)
            finally:
                await run_in_threadpool(scratch.discard, draft.parent)
    except (FileNotFoundError, Fault):
        await run_in_threadpool(require_success, job)  # it may have been deleted meanwhile
        raise
    return Download(path, headers=headers, media_type=media_type)
