"""Which account of this machine is at the other end of a connection over loopback."""

import os
import socket
import struct
import sys
from contextlib import suppress

import psutil

Address = tuple[str, int]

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
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(
            _HEADER.pack(_HEADER.size + len(query), _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST) + query
        )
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
