"""Compile all kernels ahead of the jobs: on request, or as a server's process for idle cores."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from workers.process.spawning import be_expendable, begin_process


def compile_kernels(in_background: bool = False) -> None:
    """Compile those that are not on disk, with a line of progress."""
    # Not at the top, so that a background process loads these at its low priority.
    from dalib.kernels import compiler

    if in_background and not compiler.uncompiled():
        return
    from workers.kinds import KINDS

    title, shown = f"Compiling kernels{' on an idle core' * in_background}", ""

    @contextmanager
    def progress() -> Iterator[None]:
        nonlocal shown
        if sys.stdout.isatty() or not shown:
            left, total = len(compiler.uncompiled()), len(compiler.KERNELS)
            shown = f"{title}: {total - left} of {total} are done."
            print(shown, end="\r" if sys.stdout.isatty() else "\n", flush=True)
        yield

    compiler.conduct.around, compiler.conduct.gives_way = progress, in_background
    for kind in KINDS.values():
        kind.warm_up()
    ending = "All kernels are compiled."
    if compiler.uncompiled():
        ending = "The kernels could not be kept. Name a writable folder in NUMBA_CACHE_DIR."
    print(ending.ljust(len(shown) * sys.stdout.isatty()), flush=True)


if __name__ == "__main__":
    os.nice(19)
    with suppress(AttributeError, OSError):  # Linux has a class below all niceness
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    be_expendable()
    begin_process()
    compile_kernels(in_background=True)
