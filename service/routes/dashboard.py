"""The dashboard's files. They hold no data, so they need no key."""

from pathlib import Path

from fastapi import APIRouter
from fastapi.responses import FileResponse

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


@router.get("/dashboard/{name:path}")
async def asset(name: str) -> FileResponse:
    if (path := _FILES.get(name)) is None:
        raise Fault(404, "not_found", "The dashboard has no such file.")
    # Not cached, so that a page never mixes the scripts of two versions.
    return FileResponse(path, media_type=_TYPES[path.suffix], headers={"Cache-Control": "no-cache"})


@router.get("/")
async def page() -> FileResponse:
    return await asset("index.html")
