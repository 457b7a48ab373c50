"""Around every request: an id, access control, safe headers, errors as problems, and a log line."""

import logging
import secrets
import time

from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.access import Access
from service.problems import problem_response
from workers.faults import as_fault, internal

log = logging.getLogger("assimd.http")

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob: data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
# The API reference and SVG plots style themselves inline, and the former starts with a script.
_DOCS_POLICY = "default-src 'self' 'unsafe-inline' data:; frame-ancestors 'none'"
_PLOT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_PROBES = ("/healthz", "/readyz")


def _headers_for(path: str, request_id: str) -> list[tuple[bytes, bytes]]:
    policy = _DOCS_POLICY if path == "/docs" else _PLOT_POLICY if "/plots/" in path else _POLICY
    return [
        (b"x-request-id", request_id.encode()),
        (b"content-security-policy", policy.encode()),
        (b"x-content-type-options", b"nosniff"),
        (b"referrer-policy", b"same-origin"),
    ]


class Front:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        state, path, began, status = scope["state"], scope["path"], time.perf_counter(), 0
        state["request_id"] = secrets.token_hex(8)

        async def stamped(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], *_headers_for(path, state["request_id"])]
            await send(message)

        try:
            state["user"] = self._access.admit(path, Headers(scope=scope))
            await self._app(scope, receive, stamped)
        except ClientDisconnect:
            status = status or 499
        except Exception as error:
            fault = as_fault(error)
            if fault is None:
                log.exception("unexpected error", extra={"request_id": state["request_id"]})
            if not status:
                await problem_response(fault or internal(error))(scope, receive, stamped)

        # The route's pattern and not the path or query, into which a caller may have put a key.
        job_id = state.get("job_id")
        entry = {
            "request_id": state["request_id"],
            "method": scope["method"],
            "route": getattr(scope.get("route"), "path", None),
            "status": status,
            "seconds": round(time.perf_counter() - began, 4),
            "user": state.get("user") and state["user"].name,
        }
        level = logging.DEBUG if path in _PROBES else logging.INFO
        log.log(level, "request", extra=entry | ({"job_id": job_id} if job_id else {}))
