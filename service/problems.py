"""Every error leaves as an RFC 9457 problem document."""

from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from dalib.core.options import explain
from dalib.formats.json import to_json
from workers.faults import Fault

MEDIA_TYPE = "application/problem+json"

_MEANINGS = {
    400: "The `Range` header cannot be read.",
    401: "A key is needed, or the key is not valid.",
    403: "The caller may not do this.",
    404: "There is no such thing, or it is another user's.",
    406: "The result does not come in that format.",
    409: "The job is not in a state for this.",
    413: "The request is over a limit, which `code` names.",
    415: "The body is in no known encoding.",
    416: "The range lies outside the file.",
    422: "The request cannot be used, or the job failed on its input.",
    429: "The user is over a limit, which `code` names. See `Retry-After`.",
    500: "The job failed for a reason that is not its input.",
    503: "Redis is away. See `Retry-After`.",
    507: "The server's disk is full.",
}


class Problem(BaseModel):
    """An RFC 9457 problem document."""

    type: str
    title: str
    status: int
    code: str = Field(description="Stable, for programs.", examples=["invalid_input"])
    detail: str = Field(description="What was given, what is needed, and how to mend it.")
    field: str | None = Field(None, description="The array or option at fault.")


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """OpenAPI responses for these errors, and for those that any /v1 route can give."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    everywhere = {401, 403, 422, 429, 503}
    return {
        s: {"description": _MEANINGS[s], "content": content}
        for s in sorted({*statuses, *everywhere})
    }


def problem_response(fault: Fault, headers: dict[str, str] | None = None) -> Response:
    headers = dict(headers or {})
    if fault.retry_after:
        headers["Retry-After"] = str(fault.retry_after)
    if fault.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    return Response(to_json(fault.document()), fault.status, headers, MEDIA_TYPE)


async def _invalid(request: Request, error: RequestValidationError) -> Response:
    query = dict(request.query_params)
    given = {"query": query, "path": request.path_params, "header": request.headers}
    explained = explain(error.errors(), given)
    return problem_response(Fault(422, explained.code, explained.detail, explained.field))


async def _refused(request: Request, error: HTTPException) -> Response:
    code = HTTPStatus(error.status_code).phrase.lower().replace(" ", "_")
    detail = f"{error.detail}. The routes are listed at /docs."
    return problem_response(Fault(error.status_code, code, detail), dict(error.headers or {}))


# The framework's errors are answered with problems too. The project's are caught in `service.server`.
HANDLERS = {RequestValidationError: _invalid, HTTPException: _refused}
