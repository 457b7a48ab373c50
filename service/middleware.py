"""Around every request: an id, access control, safe headers, errors as problems, and a log line."""

import logging
import re
import secrets
import time
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dalib.core.errors import quoted
from service.access import Access
from service.problems import MEDIA_TYPE, problem_response
from workers.faults import Fault, as_fault, internal

log = logging.getLogger("assimd.http")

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
    """Below the prefix that a proxy has taken off the path, and with HEAD as GET."""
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


class Front:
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
