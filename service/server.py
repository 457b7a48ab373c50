"""The gateway's application, and its process."""

import logging
import re
import secrets
import signal
import socket
import sys
import threading
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from types import FrameType
from typing import Any
from urllib.parse import urlsplit

import uvicorn
from fastapi import Depends, FastAPI, Request
from fastapi_offline import FastAPIOffline
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dalib import __version__
from dalib.core.errors import quoted, unknown_name
from service.access import Access
from service.gateway import running
from service.problems import HANDLERS, MEDIA_TYPE, problem_response
from service.routes import catalogue, dashboard, datasets, jobs, operations, series, submissions
from service.schemas import complete_openapi
from workers.faults import Fault, as_fault, internal
from workers.process.spawning import begin_process
from workers.store.directory import DataDirectory
from workers.store.users import Keys

log = logging.getLogger("assimd.http")

_DESCRIPTION = """Ensemble data assimilation as a service.

A POST stores a job and answers 202. With `?wait=SECONDS` it answers 200 with the result if the job
ends in time. Errors are `application/problem+json` with a stable `code`."""

_POLICY = (  # plotly.js styles its charts inline
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' blob: data:; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)
# The API reference and SVG plots style themselves inline, and the former starts with a script.
_DOCS_POLICY = "default-src 'self' 'unsafe-inline' data:; frame-ancestors 'none'"
_PLOT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_PREFIX = re.compile(r"(/[\w~-][\w.~-]*)*", re.ASCII)
_PROBES = ("/healthz", "/readyz")


def _headers_for(path: str, request_id: str) -> list[tuple[bytes, bytes]]:
    policy = _DOCS_POLICY if path == "/docs" else _PLOT_POLICY if "/plots/" in path else _POLICY
    return [
        (b"x-request-id", request_id.encode()),
        (b"content-security-policy", policy.encode()),
        (b"x-content-type-options", b"nosniff"),
        (b"referrer-policy", b"same-origin"),
    ]


def _as_routed(scope: Scope, headers: Headers) -> Scope:
    """The request below the prefix that a proxy has taken off its path, and with HEAD as GET."""
    prefix = headers.get("x-forwarded-prefix", "").rstrip("/")
    if not _PREFIX.fullmatch(prefix):
        detail = f"X-Forwarded-Prefix is {quoted(prefix)}, but it must be a path such as /assimd."
        raise Fault(422, "invalid_option", detail)
    method = "GET" if scope["method"] == "HEAD" else scope["method"]
    return {**scope, "root_path": prefix, "path": prefix + scope["path"], "method": method}


class _Answered(Exception):
    """All that the client is to get has been sent."""


class _Answer:
    """Passes a response on, mended where the framework's own would not do."""

    def __init__(self, scope: Scope, send: Send) -> None:
        self._scope, self._send, self.status = scope, send, 0

    async def __call__(self, message: Message) -> None:
        if message["type"] != "http.response.start":
            await self._send(message)
            return
        scope, self.status, body = self._scope, message["status"], None
        headers = MutableHeaders(scope=message)
        if self.status in (400, 416) and headers.get("content-type") != MEDIA_TYPE:
            detail = "Range must be like bytes=0-99, and start within the file."
            problem = problem_response(Fault(self.status, "invalid_range", detail))
            headers.update(problem.headers)
            body = bytes(problem.body)
        if self.status == 307:  # behind a proxy, the scheme and the host are not known
            target = urlsplit(headers["location"])
            headers["location"] = target._replace(scheme="", netloc="").geturl()
        message["headers"] += _headers_for(scope["path"], scope["state"]["request_id"])
        await self._send(message)
        if body is not None or scope["method"] == "HEAD":
            await self._send({"type": "http.response.body", "body": body or b""})
            raise _Answered


class _Front:
    """What every request passes: access, the proxy's prefix, errors as problems, and the log."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        state, path, began = scope["state"], scope["path"], time.perf_counter()
        state["request_id"] = secrets.token_hex(8)
        headers, answer, routed = Headers(scope=scope), _Answer(scope, send), scope
        try:
            state["user"] = self._access.admit(scope, headers)
            await self._app(routed := _as_routed(scope, headers), receive, answer)
        except (ClientDisconnect, _Answered):
            pass
        except Exception as error:
            fault = as_fault(error)
            if fault is None:
                log.exception("unexpected error", extra={"request_id": state["request_id"]})
            if not answer.status:
                with suppress(_Answered):
                    await problem_response(fault or internal(error))(scope, receive, answer)

        # The route's pattern and not the path or query, into which a caller may have put a key.
        job_id = state.get("job_id")
        entry = {
            "request_id": state["request_id"],
            "method": scope["method"],
            "route": getattr(routed.get("route"), "path", None),
            "status": answer.status or 499,  # as nginx logs a client that left
            "seconds": round(time.perf_counter() - began, 4),
            "user": state.get("user") and state["user"].name,
        }
        level = logging.DEBUG if path in _PROBES else logging.INFO
        log.log(level, "request", extra=entry | ({"job_id": job_id} if job_id else {}))


async def _refuse_unread_parameters(request: Request) -> None:
    """Routes with a query model refuse unknown names themselves; this covers the rest."""
    names = [name for name, _ in request.query_params.multi_items()]
    for name in names:
        if not request.scope["route"].dependant.query_params:
            raise Fault(422, "unknown_name", unknown_name("query parameter", name, []))
        if names.count(name) > 1:
            raise Fault(422, "invalid_option", f"The query gives {quoted(name)} twice.")


def build_app(**options: Any) -> FastAPI:
    """The routes alone, which is enough for the OpenAPI document."""
    app = FastAPIOffline(
        title="assimd",
        version=__version__,
        description=_DESCRIPTION,
        redoc_url=None,
        exception_handlers=HANDLERS,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
        **options,
    )
    for routes in (submissions, jobs, datasets, series, dashboard, catalogue, operations):
        app.include_router(routes.router, dependencies=[Depends(_refuse_unread_parameters)])
    app.include_router(dashboard.files)
    generate = app.openapi
    app.openapi = lambda: app.openapi_schema or complete_openapi(generate())  # type: ignore[method-assign]
    return app


def main(descriptor: int) -> None:
    """Serve on a socket that the supervisor holds open across restarts."""
    settings, stopping = begin_process(), threading.Event()

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Any]]:
        async with running(settings, stopping) as gateway:
            yield {"gateway": gateway}

    class Server(uvicorn.Server):
        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            stopping.set()  # held requests answer now, with the job as it stands
            if sig == signal.SIGINT:
                self.config.timeout_graceful_shutdown = 1
            self.should_exit = True

    app = build_app(lifespan=lifespan)
    app.state.access = Access(settings, Keys(DataDirectory.open(settings.data_dir)))
    app.add_middleware(_Front, app.state.access)
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        ws="none",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=max(round(settings.drain_seconds), 1),
    )
    Server(config).run([socket.socket(fileno=descriptor)])


if __name__ == "__main__":
    main(int(sys.argv[1]))
