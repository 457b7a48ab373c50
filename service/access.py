"""Who is calling, and whether they may. Decided before any body is read."""

import ipaddress
import math
import os
import socket
import struct
import sys
import time
from contextlib import suppress
from urllib.parse import urlsplit

import psutil
from starlette.datastructures import Headers
from starlette.types import Scope

from workers.faults import Fault, over_limit
from workers.settings import Settings
from workers.store.users import LOCAL_USER, Keys, User

Address = tuple[str, int]

_BURST_SECONDS = 2

# From Linux's sock_diag(7).
_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST = 4, 20, 1
_ANY = 0xFFFFFFFF  # state, or half of a cookie
_TCP_LISTEN = 10
_HEADER = struct.Struct("=IHH8x")  # length, type, flags
_ANSWER = struct.Struct("=xB62xII")  # state, uid, inode


def _owner_on_linux(client: Address, server: Address) -> int | None:
    family = socket.AF_INET6 if ":" in client[0] else socket.AF_INET
    hosts = (socket.inet_pton(family, host) for host, _ in (client, server))
    query = struct.pack("=BB2xI", family, socket.IPPROTO_TCP, _ANY)
    query += struct.pack("!HH16s16s4xII", client[1], server[1], *hosts, _ANY, _ANY)
    header = _HEADER.pack(_HEADER.size + len(query), _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(header + query)
        answer = kernel.recv(4096)
    if _HEADER.unpack_from(answer)[1] != _SOCK_DIAG_BY_FAMILY:  # there is no such socket
        return None
    state, uid, inode = _ANSWER.unpack_from(answer, _HEADER.size)
    # A socket that was closed has no inode, and may be reported as root's. For one that is gone,
    # Linux reports whichever listens on its port.
    return uid if inode and state != _TCP_LISTEN else None


def _owner_among_processes(client: Address, server: Address) -> int | None:
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if any((c.laddr, c.raddr) == (client, server) for c in process.net_connections("tcp")):
                return process.uids().effective
    return None


def is_own_account(client: Address | None, server: Address | None) -> bool:
    """Whether this process's account made the connection. False where that cannot be told."""
    find_owner = _owner_on_linux if sys.platform == "linux" else _owner_among_processes
    with suppress(OSError):
        return bool(client and server and find_owner(client, server) == os.geteuid())
    return False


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
        detail = f"The request was meant for another host, or passed a proxy. {hint}"
        raise Fault(403, "foreign_host", detail)
    if headers.get("origin", f"http://{host}") != f"http://{host}":
        raise Fault(403, "foreign_origin", f"The request comes from another site's page. {hint}")


def _local_user(scope: Scope) -> User:
    if is_own_account(scope.get("client"), scope.get("server")):
        return LOCAL_USER
    detail = "This server has no keys, so it serves only the account that started it."
    advice = "To share it, give each user a key with `assimd keys create`."
    raise Fault(403, "foreign_account", f"{detail} {advice}")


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
            detail = "This server needs a key: send `Authorization: Bearer KEY`."
            raise Fault(401, "key_required", detail)
        if (user := self._keys.user_of(key.strip())) is None:
            raise Fault(401, "invalid_key", "The key is not known, or was revoked.")
        return user

    def _count(self, user: User) -> None:
        rate, now = self._settings.max_requests_per_second, time.monotonic()
        burst = max(rate * _BURST_SECONDS, 1)
        left, then = self._allowance.get(user.name, (burst, now))
        left = min(burst, left + (now - then) * rate)
        if left < 1:
            what = "Your requests come too fast"
            fault = over_limit(self._settings, "max_requests_per_second", what, 429)
            fault.retry_after = math.ceil((1 - left) / rate)
            raise fault
        self._allowance[user.name] = left - 1, now
