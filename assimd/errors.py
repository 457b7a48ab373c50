"""The client's exception tree."""

from collections.abc import Iterator
from contextlib import contextmanager

from dalib import InputError


class AssimdError(Exception):
    """The base of the client's errors, with the parts of the server's problem document.

    `detail` says what was given, what is needed and how to mend it. `code` is a stable word for
    programs to test. `status` is that of HTTP, or None where no server answered. `field` names the
    array or option at fault, if there is one.
    """

    code = "error"
    retry_after = 0  # seconds, where the server asks for a pause

    def __init__(
        self, detail: str, code: str = "", status: int | None = None, field: str | None = None
    ) -> None:
        super().__init__(detail)
        self.detail, self.code, self.status, self.field = detail, code or self.code, status, field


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

    code = "not_finished"


@contextmanager
def as_invalid_request() -> Iterator[None]:
    """Turn dalib's InputError into the client's, for what it finds wrong with no server."""
    try:
        yield
    except InputError as error:
        raise InvalidRequest(error.detail, error.code, field=error.field) from None


_BY_CODE = {"cancelled": JobCancelled, "not_finished": WaitTimeout}
_BY_STATUS = {401: AccessDenied, 403: AccessDenied, 404: NotFound, 500: JobFailed}


def from_problem(status: int, code: str, detail: str, field: str | None = None) -> AssimdError:
    """The error that a problem document stands for."""
    kind = _BY_CODE.get(code) or _BY_STATUS.get(status)
    if kind is None and code.startswith("max_"):
        kind = LimitExceeded
    elif kind is None:
        kind = InvalidRequest if status < 500 else Unavailable
    return kind(detail, code, status, field)
