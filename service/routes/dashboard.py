"""The dashboard's files, and its routes for maps and charts, which are no part of the API."""

import gzip
from collections.abc import Callable
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import FileResponse
from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeInt
from starlette.concurrency import run_in_threadpool

from service.gateway import Call, InQuery, ThisCall
from service.results import require_success
from service.routes.jobs import VisibleJob
from service.routes.series import CyclesQuery, made_of_series
from service.sample import sample_npz
from service.schemas import QueryOptions
from workers.faults import Fault, not_found
from workers.kinds import looking
from workers.store.jobs import StoredJob

router = APIRouter(prefix="/v1/dashboard", include_in_schema=False)
files = APIRouter(include_in_schema=False)  # they hold no data, so they need no key

_FOLDER = Path(__file__).parents[1] / "dashboard"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_FILES = {path.relative_to(_FOLDER).as_posix(): path for path in _FOLDER.rglob("*")}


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


def _gzipped(body: bytes, media_type: str, request: Request, **headers: str) -> Response:
    if "gzip" in request.headers.get("accept-encoding", ""):
        headers["Content-Encoding"] = "gzip"
    else:
        body = gzip.decompress(body)
    return Response(body, headers=headers | {"Vary": "Accept-Encoding"}, media_type=media_type)


async def _shown(call: Call, job: StoredJob, make: Callable[..., bytes], *more: Any) -> Response:
    await run_in_threadpool(require_success, job)
    if job.record["kind"] != "analysis":
        raise not_found("analysis")
    return _gzipped(await call.run(make, job, *more), "application/json", call.request)


@router.get("/jobs/{id}")
async def overview(job: VisibleJob, call: ThisCall) -> Response:
    return await _shown(call, job, looking.overview)


@router.get("/jobs/{id}/field")
async def field(job: VisibleJob, query: InQuery[FieldQuery], call: ThisCall) -> Response:
    wanted = query.model_dump(exclude={"section"})
    return await _shown(call, job, looking.field, wanted, query.section)


@router.get("/jobs/{id}/observations/{row}")
async def observation(job: VisibleJob, row: NonNegativeInt, call: ThisCall) -> Response:
    return await _shown(call, job, looking.observation, row)


@router.get("/jobs/{id}/observations/{row}/members")
async def members(job: VisibleJob, row: NonNegativeInt, call: ThisCall) -> Response:
    return await _shown(call, job, looking.members, row, call.settings)


@router.get("/series/{name}")
async def series(name: str, query: InQuery[CyclesQuery], call: ThisCall) -> Response:
    charts = await made_of_series(call, name, query, looking.series_charts, heavy=True)
    return _gzipped(charts, "application/json", call.request)


@router.get("/sample")
def sample() -> Response:
    """The sample comes without its options, which go into the form and can be changed there."""
    return Response(sample_npz(with_options=False), media_type="application/x-npz")


@cache
def _plotly() -> bytes:
    """plotly.js, from the Python package of that name, which is not imported."""
    script = distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    return gzip.compress(Path(str(script)).read_bytes(), 6)


@files.get("/dashboard/plotly.js")
def plotly(request: Request) -> Response:
    headers = {"ETag": f'"{distribution("plotly").version}"', "Cache-Control": "no-cache"}
    if request.headers.get("if-none-match", "").removeprefix("W/") == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    return _gzipped(_plotly(), _TYPES[".js"], request, **headers)


@files.get("/dashboard/{name:path}")
async def asset(name: str) -> FileResponse:
    if (path := _FILES.get(name)) is None or path.suffix not in _TYPES:
        raise Fault(404, "not_found", "The dashboard has no such file.")
    # Not cached, so that a page never mixes the scripts of two versions.
    return FileResponse(path, media_type=_TYPES[path.suffix], headers={"Cache-Control": "no-cache"})


@files.get("/")
async def page() -> FileResponse:
    return await asset("index.html")
