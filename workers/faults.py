"""Errors with an HTTP status, and the RFC 9457 problem documents that carry them."""

import errno
from http import HTTPStatus
from typing import Any

from redis import AuthenticationError, RedisError, ResponseError

from dalib import DalibError
from dalib.core.errors import TooLarge
from workers.settings import Settings

PAUSED = "paused"  # the code with which a step gives up its worker, once it has saved its state


class Fault(DalibError):
    def __init__(
        self, status: int, code: str, detail: str, field: str | None = None, retry_after: int = 0
    ) -> None:
        super().__init__(detail, code=code, field=field)
        self.status, self.retry_after = status, retry_after

    def __reduce__(self) -> tuple[Any, ...]:
        return Fault, (self.status, self.code, self.detail, self.field, self.retry_after)

    def document(self) -> dict[str, Any]:
        document = {
            "type": "about:blank",
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "code": self.code,
            "detail": self.detail.encode(errors="backslashreplace").decode(),
        }
        return document | ({"field": self.field} if self.field else {})


def not_found(what: str) -> Fault:
    return Fault(404, "not_found", f"There is no such {what}.")


def storage_away() -> Fault:
    detail = "A shared file system dropped what was in use. Try again."
    return Fault(503, "storage_unavailable", detail, retry_after=1)


def over_limit(settings: Settings, limit: str, what: str, status: int = 413) -> Fault:
    return Fault(status, limit, settings.beyond(limit, what), retry_after=5 if status == 429 else 0)


def as_fault(error: BaseException) -> Fault | None:
    """What to tell the caller, or None where the error is a bug."""
    if isinstance(error, Fault):
        return error
    if isinstance(error, DalibError):
        status = 413 if isinstance(error, TooLarge) else 422
        return Fault(status, error.code, error.detail, error.field)
    if isinstance(error, MemoryError):
        return Fault(422, "out_of_memory", f"The job needs more memory than there is. {error}")
    if isinstance(error, ResponseError | AuthenticationError):
        detail = "Redis refuses what the queue needs. /readyz says what."
        return Fault(503, "queue_unavailable", detail, retry_after=5)
    if isinstance(error, RedisError):
        return Fault(503, "queue_unavailable", "Redis does not answer. Try again.", retry_after=1)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return Fault(507, "disk_full", "The server's data directory is full.", retry_after=30)
    if isinstance(error, OSError) and error.errno in (errno.ESTALE, errno.ENOTCONN):
        return storage_away()
    return None


def internal(error: BaseException) -> Fault:
    detail = f"An unexpected {type(error).__name__}. This is a bug; the server's log has the trace."
    return Fault(500, "internal_error", detail)
