"""Start processes that cannot outlive the one that started them."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from typing import Any

from workers.settings import Settings

_PR_SET_PDEATHSIG = 1


def spawn(command: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
    """Call this from the main thread: Linux ties the process to the thread that starts it."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    parent = os.getpid()

    def tie() -> None:
        if prctl is not None:
            prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)

    # In a group of its own, so that Ctrl-C reaches only the supervisor, which stops all in order.
    return subprocess.Popen(
        command, stdin=subprocess.DEVNULL, process_group=0, preexec_fn=tie, **options
    )


def spawn_module(
    module: str, settings: Settings, *arguments: str, descriptors: Sequence[int] = ()
) -> subprocess.Popen[bytes]:
    # -P keeps a folder named `service` or `workers` in the user's directory from being imported.
    command = [sys.executable, "-P", "-m", module, *arguments]
    return spawn(command, env=settings.handover(), pass_fds=descriptors)


def follow_parent() -> None:
    """Where the kernel does not do it, end this process when its parent is gone."""
    if sys.platform != "linux":
        parent = os.getppid()

        def watch() -> None:
            while os.getppid() == parent:
                time.sleep(0.5)
            os._exit(1)

        threading.Thread(target=watch, daemon=True).start()
