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

Sink = IO[bytes] | Callable[[Iterator[bytes]], None]  # a file, or what takes a body in chunks

DEFAULT_URL = "http://127.0.0.1:8000"
HOLD = 20  # seconds for which one request waits on a job: less than proxies allow
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_FIRST_CONTACT = 2  # seconds of retries until the server has answered once; the URL may be wrong


def _error_of(response: "httpx.Response") -> AssimdError:
    response.read()
    if response.headers.get("content-type", "").startswith("application/problem+json"):
        problem = response.json()
        error = from_problem(*map(problem.get, ("status", "code", "detail", "field")))
    else:
        detail = f"{response.url.host} answered {response.status_code} {response.reason_phrase}."
        error = from_problem(response.status_code, "http_error", detail)
    if (wait := response.headers.get("retry-after", "")).isdigit():
        error.retry_after = int(wait)
    return error


def _is_passing(error: AssimdError) -> bool:
    unreachable = error.status in (None, 502, 503, 504)
    return unreachable or (error.status == 429 and error.code != "max_stored_bytes")


class Connection:
    def __init__(self, url: str | None, api_key: str | None, retry_seconds: float) -> None:
        import httpx  # slow to load, and --local needs none

        self.url = (url or os.environ.get("ASSIMD_URL") or DEFAULT_URL).rstrip("/")
        parts, key = urlsplit(self.url), (api_key or os.environ.get("ASSIMD_API_KEY", "")).strip()
        if parts.scheme not in ("http", "https") or not parts.hostname:
            detail = f"The server's URL is {self.url!r}, but it must look like {DEFAULT_URL}."
            raise InvalidRequest(detail)
        if not (key.isascii() and key.isprintable()):
            raise InvalidRequest("The API key holds characters that no key has.")
        self._http = httpx.Client(
            base_url=self.url,
            headers={"Authorization": f"Bearer {key}"} if key else None,
            timeout=httpx.Timeout(600, connect=10),
            trust_env=parts.hostname not in _LOOPBACK,  # a proxy is for others
            # SSL_CERT_FILE counts for HTTPS, also on loopback. A stale one must not stop plain HTTP.
            verify=httpx.create_ssl_context(trust_env=parts.scheme == "https"),
        )
        self._retry_seconds, self._patience = retry_seconds, min(retry_seconds, _FIRST_CONTACT)

    def close(self) -> None:
        self._http.close()

    def get(self, path: str, **params: Any) -> Any:
        """The JSON of a GET. Parameters that are None are left out."""
        return self.request("GET", path, params=params).json()

    def request(
        self, method: str, path: str, into: Sink | None = None, repeat: bool = True, **options: Any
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
                pause = max(min(2 * pause, 5), error.retry_after)
                is_safe = repeat or error.status in (429, 503)
                has_time = time.monotonic() + pause <= failing_since + self._patience
                if not (is_safe and has_time and _is_passing(error)):
                    raise
                time.sleep(pause)

    @contextmanager
    def stream(self, method: str, path: str, **options: Any) -> Iterator["httpx.Response"]:
        import httpx

        if hasattr(options.get("content"), "seek"):
            options["content"].seek(0)
        given = options.get("params", {}).items()
        options["params"] = {name: value for name, value in given if value is not None}
        try:
            with self._http.stream(method, path, **options) as response:
                self._patience = self._retry_seconds
                if not response.is_success:
                    raise _error_of(response)
                yield response
        except httpx.TransportError as error:
            raise Unavailable(
                f"No answer from {self.url}: {error or type(error).__name__}. Start a server with "
                "`assimd serve`, or set ASSIMD_URL.",
                "unreachable",
            ) from error
