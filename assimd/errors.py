"""The client's exception tree."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dalib import InputError


class AssimdError(Exception):
    """`code`, `status` and `field` are those of the server's problem document, where there is one."""

    def __init__(
        self, detail: str, code: str = "error", status: int | None = None, field: str | None = None
    ) -> None:
        super().__init__(detail)
        self.detail, self.code, self.status, self.field = detail, code, status, field


class InvalidRequest(AssimdError, ValueError):
    """The request cannot be used as it is, whether that showed at once or while it ran."""


class AccessDenied(AssimdError):
    """A key is needed, or this one does not allow that."""


class NotFound(AssimdError):
    """There is no such job, dataset or series, or it is another user's."""


class LimitExceeded(AssimdError):
    """The request or its sender is over the limit that `code` names."""


class Unavailable(AssimdError):
    """The server cannot be reached, or cannot serve at present."""


class JobFailed(AssimdError):
    """The job failed for a reason that is not its input."""


class JobCancelled(AssimdError):
    """The job was cancelled."""


class WaitTimeout(AssimdError, TimeoutError):
    """The job has not ended yet. It goes on."""

    def __init__(
        self,
        detail: str,
        code: str = "not_finished",
        status: int | None = None,
        field: str | None = None,
    ) -> None:
        AssimdError.__init__(self, detail, code, status, field)


@contextmanager
def as_invalid_request() -> Iterator[None]:
    """For what the client finds wrong by itself, with no word from a server."""
    try:
        yield
    except InputError as error:
        raise InvalidRequest(error.detail, error.code, field=error.field) from None


_BY_CODE: dict[str, type[AssimdError]] = {"cancelled": JobCancelled, "not_finished": WaitTimeout}
_BY_STATUS: dict[int, type[AssimdError]] = {
    401: AccessDenied,
    403: AccessDenied,
    404: NotFound,
    500: JobFailed,
}


def from_problem(problem: Mapping[str, Any]) -> AssimdError:
    status, code = problem["status"], problem["code"]
    fallback = (
        LimitExceeded
        if code.startswith("max_")
        else InvalidRequest
        if status < 500
        else Unavailable
    )
    kind = _BY_CODE.get(code) or _BY_STATUS.get(status) or fallback
    return kind(problem["detail"], code, status, problem.get("field"))
