"""Who is calling, and whether they may. Decided before any body is read."""

import ipaddress
import math
import time
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import Scope

from service.accounts import is_own_account
from workers.faults import Fault, over_limit
from workers.settings import Settings
from workers.store.keys import LOCAL_USER, Keys, User

_BURST_SECONDS = 2


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _refuse_foreign(headers: Headers) -> None:
    """Without keys, a web page must not reach the server through its visitor's browser."""
    host = headers.get("host", "localhost")
    try:
        local = is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        local = False
    hint = "This server has no keys, so it serves its own machine only. See `assimd keys create`."
    if not local or "forwarded" in headers or "x-forwarded-for" in headers:
        raise Fault(
            403,
            "foreign_host",
            f"The request was meant for another host, or passed a proxy. {hint}",
        )
    if headers.get("origin", f"http://{host}") != f"http://{host}":
        raise Fault(403, "foreign_origin", f"The request comes from another site's page. {hint}")


def _local_user(scope: Scope) -> User:
    if not is_own_account(scope.get("client"), scope.get("server")):
        raise Fault(
            403,
            "foreign_account",
            "This server has no keys, so it serves only the account that started it. To share it, "
            "give each user a key with `assimd keys create`.",
        )
    return LOCAL_USER


class Access:
    def __init__(self, settings: Settings, keys: Keys) -> None:
        self._settings, self._keys = settings, keys
        self._allowance: dict[str, tuple[float, float]] = {}  # user to requests left, and when

    def needs_key(self) -> bool:
        return self._settings.require_keys or self._keys.exist()

    def admit(self, scope: Scope, headers: Headers) -> User | None:
        """The caller, or None on a route that is open to all."""
        locked = self.needs_key()
        if not locked:
            _refuse_foreign(headers)
        if not scope["path"].startswith(("/v1", "/metrics")):
            return None
        user = self._identify(headers) if locked else _local_user(scope)
        self._count(user)
        return user

    def _identify(self, headers: Headers) -> User:
        scheme, _, key = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise Fault(
                401, "key_required", "This server needs a key: send `Authorization: Bearer KEY`."
            )
        if (user := self._keys.user_of(key.strip())) is None:
            raise Fault(401, "invalid_key", "The key is not known, or was revoked.")
        return user

    def _count(self, user: User) -> None:
        rate, now = self._settings.max_requests_per_second, time.monotonic()
        burst = max(rate * _BURST_SECONDS, 1)
        left, then = self._allowance.get(user.name, (burst, now))
        left = min(burst, left + (now - then) * rate)
        if left < 1:
            fault = over_limit(
                self._settings, "max_requests_per_second", "Your requests come too fast", 429
            )
            fault.retry_after = math.ceil((1 - left) / rate)
            raise fault
        self._allowance[user.name] = left - 1, now
