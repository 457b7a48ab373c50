"""HTTP with retries. Only requests that are safe to repeat are repeated."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, Any
from urllib.parse import urlsplit

from assimd.errors import AssimdError, InvalidRequest, Unavailable, from_problem

if TYPE_CHECKING:
    import httpx

DEFAULT_URL = "http://127.0.0.1:8000"
HOLD = 20  # seconds for which one request waits on a job: less than proxies allow
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_FIRST_CONTACT = 2  # seconds of retries until the server has answered once; the URL may be wrong


def _error_of(response: "httpx.Response") -> AssimdError:
    response.read()
    if response.headers.get("content-type", "").startswith("application/problem+json"):
        return from_problem(response.json())
    detail = f"{response.url.host} answered {response.status_code} {response.reason_phrase}."
    return from_problem({"status": response.status_code, "code": "http_error", "detail": detail})


def _is_passing(error: AssimdError) -> bool:
    unreachable = error.status in (None, 502, 503, 504)
    return unreachable or (error.status == 429 and error.code != "max_stored_bytes")


class Connection:
    def __init__(self, url: str | None, api_key: str | None, retry_seconds: float) -> None:
        import ssl

        import httpx  # slow to load, and --local needs none

        self.url = (url or os.environ.get("ASSIMD_URL") or DEFAULT_URL).rstrip("/")
        parts, key = urlsplit(self.url), (api_key or os.environ.get("ASSIMD_API_KEY", "")).strip()
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise InvalidRequest(
                f"The server's URL is {self.url!r}, but it must look like {DEFAULT_URL}."
            )
        if not (key.isascii() and key.isprintable()):
            raise InvalidRequest("The API key holds characters that no key has.")
        self._http = httpx.Client(
            base_url=self.url,
            headers={"Authorization": f"Bearer {key}"} if key else None,
            timeout=httpx.Timeout(600, connect=10),
            trust_env=parts.hostname not in _LOOPBACK,  # a proxy is for others
            # Certificates are slow to load. The bare context is never used, and would trust none.
            verify=(
                httpx.create_ssl_context()
                if parts.scheme == "https"
                else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            ),
        )
        self._retry_seconds, self._answered = retry_seconds, False

    def close(self) -> None:
        self._http.close()

    def request(
        self,
        method: str,
        path: str,
        into: IO[bytes] | Callable[[Iterator[bytes]], None] | None = None,
        repeat: bool = True,
        **options: Any,
    ) -> "httpx.Response":
        """With `into`, the body of a 200 goes to that file or function, anew at each try."""
        failing_since, pause = None, 0.1
        while True:
            try:
                with self.stream(method, path, **options) as response:
                    if into is None or response.status_code != 200:
                        response.read()
                    elif callable(into):
                        into(response.iter_bytes())
                    else:
                        into.seek(0)
                        into.writelines(response.iter_bytes())
                        into.truncate()  # not before: ext4 flushes a file that was cut to nothing
                    return response
            except AssimdError as error:
                failing_since = failing_since or time.monotonic()
                patience = (
                    self._retry_seconds
                    if self._answered
                    else min(self._retry_seconds, _FIRST_CONTACT)
                )
                pause = max(min(2 * pause, 5), getattr(error, "retry_after", 0))
                safe = repeat or error.status in (429, 503)
                if (
                    not (safe and _is_passing(error))
                    or time.monotonic() + pause > failing_since + patience
                ):
                    raise
                time.sleep(pause)

    @contextmanager
    def stream(self, method: str, path: str, **options: Any) -> Iterator["httpx.Response"]:
        import httpx

        if hasattr(options.get("content"), "seek"):
            options["content"].seek(0)
        options["params"] = {
            name: value for name, value in options.get("params", {}).items() if value is not None
        }
        try:
            with self._http.stream(method, path, **options) as response:
                self._answered = True
                if not response.is_success:
                    error, wait = _error_of(response), response.headers.get("retry-after", "")
                    vars(error)["retry_after"] = int(wait) if wait.isdigit() else 0
                    raise error
                yield response
        except httpx.TransportError as error:
            raise Unavailable(
                f"No answer from {self.url}: {error or type(error).__name__}. Start a server with "
                "`assimd serve`, or set ASSIMD_URL.",
                "unreachable",
            ) from error
