"""The dashboard's files. They hold no data, so they need no key."""

import gzip
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

from fastapi import APIRouter, Request, Response
from fastapi.responses import FileResponse

from service.routes.looking import gzipped
from workers.faults import Fault

router = APIRouter(include_in_schema=False)

_FOLDER = Path(__file__).parents[1] / "dashboard"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_FILES = {
    path.relative_to(_FOLDER).as_posix(): path
    for path in _FOLDER.rglob("*")
    if path.suffix in _TYPES
}


@cache
def _plotly() -> bytes:
    """From the Python package of that name, which is not imported."""
    script = distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    return gzip.compress(Path(str(script)).read_bytes(), 6)


@router.get("/dashboard/plotly.js")
def plotly(request: Request) -> Response:
    headers = {"ETag": f'"{distribution("plotly").version}"', "Cache-Control": "no-cache"}
    if request.headers.get("if-none-match", "").removeprefix("W/") == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    return gzipped(_plotly(), _TYPES[".js"], request, **headers)


@router.get("/dashboard/{name:path}")
async def asset(name: str) -> FileResponse:
    if (path := _FILES.get(name)) is None:
        raise Fault(404, "not_found", "The dashboard has no such file.")
    # Not cached, so that a page never mixes the scripts of two versions.
    return FileResponse(path, media_type=_TYPES[path.suffix], headers={"Cache-Control": "no-cache"})


@router.get("/")
async def page() -> FileResponse:
    return await asset("index.html")
