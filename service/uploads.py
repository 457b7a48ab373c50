"""A request's body goes to disk as it arrives, so its size never shows in the gateway's memory.

A job's npz is only written unpacked, as long as all bodies on their way in have few bytes together.
"""

import hashlib
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Header, Request
from starlette.concurrency import run_in_threadpool

from dalib.formats.sniffing import starts_as_npz
from service.gateway import Gateway
from workers.faults import Fault, over_limit, storage_away
from workers.room import LIGHT_BYTES, Room, TooHeavy
from workers.store.caches import is_there
from workers.store.directory import new_id
from workers.store.jobs import Job
from workers.store.stored import Stored

T = TypeVar("T")
S = TypeVar("S", bound=Stored)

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


def _id_for(key: str, owner: str, gateway: Gateway, kind: type[Stored]) -> str:
    """The key decides the id, so the disk alone keeps a repeated request from counting twice."""
    among = "" if kind is Job else f"/{kind.shelf}"
    named = f"{gateway.ledger.directory.id}{among} {owner} {key}"
    return hashlib.sha256(named.encode()).hexdigest()[:24]


def refuse_other_request(record: dict[str, Any], fingerprint: str | None) -> None:
    if record["fingerprint"] != fingerprint:
        detail = "This Idempotency-Key was used for a different request. Use a new key."
        raise Fault(422, "idempotency_key_reused", detail)


@dataclass
class Upload(Generic[S]):
    request: Request
    gateway: Gateway
    folder: Path
    room: Room
    id: str  # of what it is to become
    earlier: S | None  # what it repeats, which has been counted already
    size: int = 0
    is_archive: bool = False  # unpacking one is mostly copying, which leaves the GIL free
    held: bytes | None = None  # an npz for which there is no `body`

    @property
    def body(self) -> Path:
        return self.folder / "body"

    async def unpacked(self, light: float, unpack: Callable[..., T], *arguments: Any) -> T:
        """`unpack` also gets an empty folder and a Room.

        It runs in a thread if the body has at most `light` bytes, and unpacks to few.
        """

        async def run(heavy: bool) -> T:
            await run_in_threadpool((draft := self.folder / f"draft-{heavy:d}").mkdir)
            room = replace(self.room, is_light=not heavy)
            return await self.gateway.helpers.run(
                self.request, heavy, unpack, *arguments, draft, room
            )

        if self.size <= light:
            with suppress(TooHeavy):
                return await run(heavy=False)
        return await run(heavy=True)


def _begin(gateway: Gateway, owner: str, jobs: int) -> tuple[Room, Path]:
    return gateway.ledger.room(owner, jobs), gateway.ledger.scratch.new_folder()


def _append(path: Path, chunks: list[bytes]) -> None:
    with path.open("ab") as file:
        file.writelines(chunks)


async def _store_body(upload: Upload[Any], claim: Callable[[int], None], may_hold: bool) -> None:
    chunks, written, head = list[bytes](), 0, b""
    async for chunk in upload.request.stream():
        upload.size, head = upload.size + len(chunk), head or chunk
        claim(upload.size)
        chunks.append(chunk)
        may_hold &= starts_as_npz(head) and upload.gateway.arriving.total() <= LIGHT_BYTES
        if not may_hold and upload.size - written >= _BLOCK:
            await run_in_threadpool(_append, upload.body, chunks)
            chunks, written = [], upload.size
    if may_hold:
        upload.held = b"".join(chunks)
    else:
        await run_in_threadpool(_append, upload.body, chunks)
    upload.is_archive = head.startswith(b"PK")


@asynccontextmanager
async def received(
    request: Request, gateway: Gateway, kind: type[S], key: str | None
) -> AsyncIterator[Upload[S]]:
    """The body of a new job or dataset, removed afterwards. It counts against the quota."""
    settings, owner, claimed = gateway.settings, request.state.user.name, 0
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        detail = "Content-Encoding is not read. Send a compressed npz."
        raise Fault(415, "unsupported_media_type", detail)
    own_id, earlier = new_id(), None
    if key is not None:
        own_id = _id_for(key, owner, gateway, kind)
        earlier = await run_in_threadpool(kind.find, gateway.ledger.directory, own_id)
    jobs = int(kind is Job and earlier is None)
    room, folder = await run_in_threadpool(_begin, gateway, owner, jobs)
    if earlier is not None:
        as_text = 4 * earlier.record["bytes"] + _BLOCK  # what its numbers may take as JSON
        room.stored = min(room.stored, settings.max_stored_bytes) - as_text

    def claim(size: int) -> None:
        nonlocal claimed
        if size > settings.max_body_bytes:
            raise over_limit(settings, "max_body_bytes", f"The body has {size:,} bytes or more")
        if size > claimed:
            room.check(size + (0 if earlier else gateway.arriving[owner] - claimed))
            gateway.arriving[owner] += size - claimed
            claimed = size

    try:
        claim(int(request.headers.get("content-length", 0)))
        upload = Upload(request, gateway, folder, room, own_id, earlier)
        await _store_body(upload, claim, may_hold=kind is Job)
        yield upload
    except FileNotFoundError:
        if await run_in_threadpool(is_there, folder):
            raise
        raise storage_away() from None  # another gateway took this one for dead
    finally:
        gateway.arriving[owner] -= claimed
        await run_in_threadpool(gateway.ledger.scratch.discard, folder)
