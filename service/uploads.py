"""A request's body goes to disk as it arrives, so its size never shows in the gateway's memory."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from fastapi import Request
from starlette.concurrency import run_in_threadpool

from service.gateway import Gateway
from workers.faults import Fault, over_limit
from workers.store.keys import User

_BLOCK = 1 << 20


@dataclass(frozen=True)
class Upload:
    body: Path
    draft: Path  # an empty folder
    size: int
    is_archive: bool  # unpacking one is mostly copying, which leaves the GIL free


def _begin(gateway: Gateway, user: User, size: int, jobs: int | None) -> Path:
    if jobs is not None:
        gateway.ledger.check_quota(user.name, size, jobs)
    folder = gateway.ledger.scratch.new_folder()
    (folder / "draft").mkdir()
    return folder


def _append(path: Path, chunks: list[bytes]) -> None:
    with path.open("ab") as file:
        file.writelines(chunks)


@asynccontextmanager
async def received(
    request: Request, gateway: Gateway, user: User, jobs: int | None
) -> AsyncIterator[Upload]:
    """The body, removed afterwards. It counts against the quota as so many `jobs`, or not at all."""
    settings = gateway.settings

    def check(size: int) -> None:
        if size > settings.max_body_bytes:
            raise over_limit(settings, "max_body_bytes", f"The body has {size:,} bytes or more")

    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise Fault(
            415, "unsupported_media_type", "Content-Encoding is not read. Send a compressed npz."
        )
    declared = int(request.headers.get("content-length", 0))
    check(declared)
    folder = await run_in_threadpool(_begin, gateway, user, declared, jobs)
    try:
        body, chunks, size, written, head = folder / "body", [], 0, 0, b""
        async for chunk in request.stream():
            size, head = size + len(chunk), head or chunk[:2]
            check(size)
            chunks.append(chunk)
            if size - written >= _BLOCK:
                await run_in_threadpool(_append, body, chunks)
                chunks, written = [], size
        await run_in_threadpool(_append, body, chunks)
        yield Upload(body, folder / "draft", size, head == b"PK")
    finally:
        await run_in_threadpool(gateway.ledger.scratch.discard, folder)
