"""The server's processes: each logs alike, and none can outlive the one that started it."""

import ctypes
import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dalib.core.machine import keep_freed_memory, shield_parser
from workers.settings import Settings

_HANDOVER = "_ASSIMD_SETTINGS"  # in the environment, since a command line shows the Redis password
# dalib brings its own threads, and idle BLAS threads spin.
_SERIAL_BLAS = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PR_SET_PDEATHSIG = 1
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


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
    environment = {**os.environ, **_SERIAL_BLAS, _HANDOVER: settings.model_dump_json()}
    return spawn(command, env=environment, pass_fds=descriptors)


class _JsonLines(logging.Formatter):
    """One JSON object a line, so that no user's text can forge a line."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "source": record.name,
            "event": record.getMessage(),
            **{key: value for key, value in vars(record).items() if key not in _STANDARD_FIELDS},
        }
        if record.exc_info:
            entry["trace"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def start_logging(settings: Settings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("assimd").setLevel(settings.log_level.upper())


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def be_expendable() -> None:
    """When memory runs out, Linux is to end this process and not its parent."""
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def begin_process() -> Settings:
    """The first call in a process of `spawn_module`. Returns the settings that it was given."""
    if sys.platform != "linux":  # there the kernel does it
        threading.Thread(target=_exit_with, args=[os.getppid()], daemon=True).start()
    shield_parser()
    keep_freed_memory()
    start_logging(settings := Settings.model_validate_json(os.environ[_HANDOVER]))
    return settings
