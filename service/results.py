"""A job's result in the format asked for."""

import os
import re
import zlib
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import Any, Literal

from fastapi import Request, Response
from fastapi.responses import FileResponse
from starlette.concurrency import run_in_threadpool

from service.gateway import Gateway
from workers.faults import Fault, not_found
from workers.kinds import KINDS
from workers.kinds.base import PLAIN_FORMATS
from workers.kinds.steps import encode_result, write_result
from workers.store.jobs import Job

Format = Literal["json", "npz", "netcdf", "csv", "members", "increments", "summary", "feedback"]

MEDIA_TYPES = {
    "json": "application/json",
    "npz": "application/x-npz",
    "netcdf": "application/x-netcdf",
    "csv": "text/csv",
    "members": "application/zip",
    "increments": "application/zip",
    "summary": "application/x-netcdf",
    "feedback": "application/x-netcdf",
}
IMAGES = {"png": "image/png", "svg": "image/svg+xml", "pdf": "application/pdf"}
Image = Literal["png", "svg", "pdf"]
_SUFFIXES = {
    "netcdf": "nc",
    "members": "zip",
    "summary": "summary.nc",
    "feedback": "feedback.nc",
    "increments": "increments.zip",
}
_ACCEPTED = {media: name for name, media in reversed(MEDIA_TYPES.items())} | {
    "application/octet-stream": "npz",
    "application/netcdf": "netcdf",
    "application/*": "json",
    "*/*": "json",
}
# Bytes of result up to which no file is made. Writing JSON holds the GIL, and copying does not.
_IN_MEMORY = {"json": 1 << 18, "npz": 1 << 25}


class Download(FileResponse):
    chunk_size = 1 << 20


def choose_format(what: str, offered: Sequence[str], asked: str | None, request: Request) -> str:
    wishes = [asked] if asked else _by_preference(request.headers.get("accept") or "*/*")
    for wish in wishes:
        if wish in offered:
            return wish
    raise Fault(
        406,
        "format_not_offered",
        f"This {what} comes as {', '.join(offered)}.",
        "format",
    )


def result_format_of(kind: str, asked: str | None, request: Request) -> str:
    return choose_format(f"{kind}'s result", KINDS[kind].result_formats, asked, request)


def _by_preference(accept: str) -> list[str]:
    ranked: list[tuple[float, bool, int, str]] = []
    for entry in accept.lower().split(","):
        media, quality = entry.partition(";")[0].strip(), re.search(r"q=([01](\.\d*)?)", entry)
        if media in _ACCEPTED and (weight := float(quality[1]) if quality else 1) > 0:
            ranked.append((-weight, "*" in media, len(ranked), _ACCEPTED[media]))
    return [entry[-1] for entry in sorted(ranked)]


def require_success(job: Job) -> dict[str, Any]:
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


def _quickly(
    job: Job, result_format: str, names: list[str] | None, path: Path, ranged: bool
) -> bytes | bool:
    """A small result itself, or else whether its file is there already."""
    size = require_success(job)["bytes"]
    if names is not None:
        if result_format not in PLAIN_FORMATS:
            raise Fault(
                422, "unsupported_combination", "arrays applies to JSON and npz only.", "arrays"
            )
        size = sum(
            job.result.path(name).stat().st_size for name in set(names) & set(job.result.names())
        )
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
    gateway: Gateway, job: Job, result_format: str, arrays: str | None, request: Request
) -> Response:
    names = None if arrays is None else sorted(filter(None, arrays.split(",")))
    version = (
        f"{job.id}-{job.record['created_at']}-{result_format}-{zlib.crc32(repr(names).encode())}"
    )
    path = gateway.ledger.scratch.folder / f"{version}.download"
    suffix = _SUFFIXES.get(result_format, result_format)
    headers = {"ETag": f'"{version}"', "Vary": "Accept"}
    if result_format != "json":
        headers["Content-Disposition"] = f'attachment; filename="{job.id}.{suffix}"'
    try:
        found = await run_in_threadpool(
            _quickly, job, result_format, names, path, "range" in request.headers
        )
        if isinstance(found, bytes):
            return Response(found, headers=headers, media_type=MEDIA_TYPES[result_format])
        if not found:
            scratch = gateway.ledger.scratch
            draft = await run_in_threadpool(scratch.new_folder) / path.name
            try:
                arguments = job, result_format, names, draft, gateway.settings
                await gateway.helpers.run(request, True, encode_result, *arguments)
                await run_in_threadpool(draft.rename, path)
            finally:
                await run_in_threadpool(scratch.discard, draft.parent)
    except (FileNotFoundError, Fault):
        await run_in_threadpool(require_success, job)  # it may have been deleted meanwhile
        raise
    return Download(path, headers=headers, media_type=MEDIA_TYPES[result_format])
