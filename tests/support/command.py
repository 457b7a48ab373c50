"""The command `assimd`: in this process, which is quick, or as a process of its own."""

import gc
import io
import os
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

from assimd.cli.main import main
from tests.support.server import ASSIMD, environment


def assimd(*arguments, cwd=".", **settings):
    """What it would return and print as a process. A traceback fails the test."""
    words, thresholds = ["assimd", *map(str, arguments)], gc.get_threshold()
    with (
        patch.dict(os.environ, environment(**settings), clear=True),
        patch.object(sys, "argv", words),
        chdir(cwd),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
    ):
        try:
            main()
        except SystemExit as ended:
            return subprocess.CompletedProcess(words, ended.code, out.getvalue(), err.getvalue())
        finally:
            gc.set_threshold(*thresholds)


def assimd_process(*arguments, cwd=None, stdout=subprocess.PIPE, prelude="", **settings):
    """`prelude` is Python that it runs first."""
    script = f"{prelude}\nfrom assimd.cli.main import main\nmain()"
    return subprocess.run(
        [*((sys.executable, "-c", script) if prelude else ASSIMD), *map(str, arguments)],
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env=environment(**settings),
        timeout=300,
    )


def shell(**settings):
    """An environment in which `assimd` and `python` are those under test."""
    env = environment(**settings)
    return env | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"}


def run(folder, *command, **settings):
    done = subprocess.run(
        command, cwd=folder, env=shell(**settings), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def signalled(number, event, condition, nth=1):
    """A prelude that sends the process a signal before the `nth` such audit event."""
    return (
        "import itertools, os, sys\ncalls = itertools.count(1)\n"
        f"sys.addaudithook(lambda event, args: event == {event!r} and ({condition})"
        f" and next(calls) == {nth} and os.kill(os.getpid(), {int(number)}))"
    )


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}
