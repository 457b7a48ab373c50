"""A request's body goes to disk as it arrives, so its size never shows in the gateway's memory."""

import hashlib
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Header
from starlette.concurrency import run_in_threadpool

from service.gateway import Call
from workers.faults import Fault, over_limit, storage_away
from workers.store.directory import is_there, new_id
from workers.store.jobs import StoredJob
from workers.store.stored import Quota, StoredItem, TooHeavy

T = TypeVar("T")
S = TypeVar("S", bound=StoredItem)

_BLOCK = 1 << 20

IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Sending the same request with the same key again makes nothing new.",
    ),
]


def _id_for(key: str, call: Call, kind: type[StoredItem]) -> str:
    """The key decides the id, so the disk alone keeps a repeated request from counting twice."""
    among = "" if kind is StoredJob else f"/{kind.parent}"
    named = f"{call.ledger.directory.id}{among} {call.user.name} {key}"
    return hashlib.sha256(named.encode()).hexdigest()[:24]


def refuse_other_request(record: dict[str, Any], fingerprint: str | None) -> None:
    if record["fingerprint"] != fingerprint:
        detail = "This Idempotency-Key was used for a different request. Use a new key."
        raise Fault(422, "idempotency_key_reused", detail)


@dataclass
class Upload(Generic[S]):
    call: Call
    folder: Path
    quota: Quota
    id: str  # of what it is to become
    earlier: S | None  # what it repeats, which has been counted already
    size: int = 0
    is_archive: bool = False  # unpacking one is mostly copying, which leaves the GIL free

    @property
    def body(self) -> Path:
        return self.folder / "body"

    @property
    def content_type(self) -> str:
        return self.call.request.headers.get("content-type", "")

    async def unpacked(self, light: float, unpack: Callable[..., T], *arguments: Any) -> T:
        """Call `unpack` with the arguments, an empty folder and a Quota.

        It runs in a thread if the body has at most `light` bytes, and unpacks to few.
        """

        async def run(heavy: bool) -> T:
            await run_in_threadpool((draft := self.folder / f"draft-{heavy:d}").mkdir)
            quota = replace(self.quota, is_light=not heavy)
            return await self.call.run(unpack, *arguments, draft, quota, heavy=heavy)

        if self.size <= light:
            with suppress(TooHeavy):
                return await run(heavy=False)
        return await run(heavy=True)


def _begin(call: Call, jobs: int) -> tuple[Quota, Path]:
    return call.ledger.quota(call.user.name, jobs), call.ledger.scratch.new_folder()


def _append(path: Path, chunks: list[bytes]) -> None:
    with path.open("ab") as file:
        file.writelines(chunks)


async def _store_body(upload: Upload[Any], claim: Callable[[int], None]) -> None:
    chunks, written, head = list[bytes](), 0, b""
    async for chunk in upload.call.request.stream():
        upload.size, head = upload.size + len(chunk), head or chunk
        claim(upload.size)
        chunks.append(chunk)
        if upload.size - written >= _BLOCK:
            await run_in_threadpool(_append, upload.body, chunks)
            chunks, written = [], upload.size
    await run_in_threadpool(_append, upload.body, chunks)
    upload.is_archive = head.startswith(b"PK")


@asynccontextmanager
async def received(call: Call, kind: type[S], key: str | None) -> AsyncIterator[Upload[S]]:
    """The body of a new job or dataset, removed afterwards. It counts against the quota."""
    settings, owner, headers, claimed = call.settings, call.user.name, call.request.headers, 0
    if headers.get("content-encoding", "identity").lower() != "identity":
        detail = "Content-Encoding is not read. Send a compressed npz."
        raise Fault(415, "unsupported_media_type", detail)
    item_id, earlier = new_id(), None
    if key is not None:
        item_id = _id_for(key, call, kind)
        earlier = await run_in_threadpool(kind.find, call.ledger.directory, item_id)
    jobs = int(kind is StoredJob and earlier is None)
    quota, folder = await run_in_threadpool(_begin, call, jobs)
    if earlier is not None:
        as_text = 4 * earlier.record["bytes"] + _BLOCK  # what its numbers may take as JSON
        quota.stored = min(quota.stored, settings.max_stored_bytes) - as_text

    def claim(size: int) -> None:
        nonlocal claimed
        if size > settings.max_body_bytes:
            raise over_limit(settings, "max_body_bytes", f"The body has {size:,} bytes or more")
        if size > claimed:
            quota.check(size + (0 if earlier else call.gateway.arriving[owner] - claimed))
            call.gateway.arriving[owner] += size - claimed
            claimed = size

    try:
        claim(int(headers.get("content-length", 0)))
        upload = Upload(call, folder, quota, item_id, earlier)
        await _store_body(upload, claim)
        yield upload
    except FileNotFoundError:
        if await run_in_threadpool(is_there, folder):
            raise
        raise storage_away() from None  # another gateway took this one for dead
    finally:
        call.gateway.arriving[owner] -= claimed
        await run_in_threadpool(call.ledger.scratch.discard, folder)
