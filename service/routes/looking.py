"""The dashboard's own routes, for maps and charts. They are no part of the API, and change with it."""

import gzip
from collections.abc import Callable
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import AfterValidator, BeforeValidator, Field
from starlette.concurrency import run_in_threadpool

from service.gateway import Caller, Gateway, Shared
from service.results import require_success
from service.routes.jobs import OwnJob
from service.routes.series import CyclesQuery, document_of
from service.sample import sample_npz
from service.schemas import QueryOptions
from workers.faults import not_found
from workers.kinds import looking
from workers.store.jobs import Job

router = APIRouter(prefix="/v1/dashboard", include_in_schema=False)


def _split(texts: list[str]) -> list[str]:
    return [part for text in texts for part in text.split(",") if part]


def _in_order(bounds: list[float]) -> list[float]:
    for low, high in zip(bounds[::2], bounds[1::2], strict=True):
        if high - low <= max(1e-9 * abs(high), 1e-30):
            raise ValueError("it must be left, right, bottom and top, around some area")
    return bounds


Position = Annotated[int, Field(ge=0, le=10**9)]
Positions = Annotated[list[Position], BeforeValidator(_split)]
Corners = Annotated[
    list[Annotated[float, Field(ge=-1e15, le=1e15)]],
    Field(min_length=4, max_length=4),
    BeforeValidator(_split),
]
Row = Annotated[int, Path(ge=0)]


class FieldQuery(QueryOptions):
    quantity: Literal["increment", "background", "analysis", "spread"]
    position: Position
    at: Positions = Field(default_factory=list)
    width: int = Field(ge=50, le=2000)
    height: int = Field(ge=50, le=1500)
    bounds: Annotated[Corners, AfterValidator(_in_order)] | None = None
    projection: Literal["cylindrical", "north", "south"] | None = None
    observed: Position | None = None
    hidden: Positions = Field(default_factory=list)
    is_dark: bool = False
    section: Corners | None = None


def gzipped(body: bytes, media_type: str, request: Request, **headers: str) -> Response:
    if "gzip" in request.headers.get("accept-encoding", ""):
        headers["Content-Encoding"] = "gzip"
    else:
        body = gzip.decompress(body)
    return Response(body, headers=headers | {"Vary": "Accept-Encoding"}, media_type=media_type)


async def _shown(
    request: Request, gateway: Gateway, job: Job, make: Callable[..., bytes], *arguments: Any
) -> Response:
    await run_in_threadpool(require_success, job)
    if job.record["kind"] != "analysis":
        raise not_found("analysis")
    body = await gateway.helpers.run(request, True, make, job, *arguments)
    return gzipped(body, "application/json", request)


@router.get("/jobs/{id}")
async def overview(job: OwnJob, gateway: Shared, request: Request) -> Response:
    return await _shown(request, gateway, job, looking.overview)


@router.get("/jobs/{id}/field")
async def field(
    job: OwnJob, query: Annotated[FieldQuery, Query()], gateway: Shared, request: Request
) -> Response:
    wanted = query.model_dump(exclude={"section"})
    return await _shown(request, gateway, job, looking.field, wanted, query.section)


@router.get("/jobs/{id}/observations/{row}")
async def observation(job: OwnJob, row: Row, gateway: Shared, request: Request) -> Response:
    return await _shown(request, gateway, job, looking.observation, row)


@router.get("/jobs/{id}/observations/{row}/members")
async def members(job: OwnJob, row: Row, gateway: Shared, request: Request) -> Response:
    return await _shown(request, gateway, job, looking.members, row, gateway.settings)


@router.get("/series/{name}")
async def series(
    name: str,
    query: Annotated[CyclesQuery, Query()],
    gateway: Shared,
    user: Caller,
    request: Request,
) -> Response:
    document = await run_in_threadpool(document_of, gateway, user, name, query)
    body = await gateway.helpers.run(request, True, looking.series_charts, document)
    return gzipped(body, "application/json", request)


@router.get("/sample")
def sample() -> Response:
    """Its options go into the form, where they can be changed."""
    return Response(sample_npz(with_options=False), media_type="application/x-npz")
