"""A progress bar."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Show = Callable[[float, str], None]
_WIDTH = 30


@contextmanager
def _in_a_notebook() -> Iterator[Show]:
    """A line that is written over. rich would need widgets."""
    began, last = time.monotonic(), 0.0

    def show(done: float, word: str) -> None:
        nonlocal last
        if (elapsed := time.monotonic() - began) > last + 0.25:
            last, bar = elapsed, "█" * round(done * _WIDTH)
            print(f"\r{word:8}{bar:·<{_WIDTH}} {done:4.0%} {elapsed:.0f} s", end="", flush=True)

    try:
        yield show
    finally:
        if last:
            print("\r" + " " * (_WIDTH + 24), end="\r", flush=True)


@contextmanager
def _on_standard_error() -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=console.is_terminal) as bar:
        task = bar.add_task("queued", total=None)
        yield lambda done, word: bar.update(
            task, completed=done, total=1 if done else None, description=word
        )


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Show]:
    """Gives the function that takes the fraction done and a word.

    With None, the bar is shown on a terminal and in a notebook.
    """
    notebook = type(sys.stdout).__module__.startswith("ipykernel")
    if not (notebook or sys.stderr.isatty() if wanted is None else wanted):
        yield lambda *_: None
        return
    with _in_a_notebook() if notebook else _on_standard_error() as show:
        yield show
