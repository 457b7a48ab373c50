"""`dalib.experiment`."""

from collections.abc import Mapping
from typing import Any

from dalib.core.dotted import merged
from dalib.core.errors import InputError, quoted
from dalib.core.machine import available_cores
from dalib.core.progress import progress_bar
from dalib.notebook.result import Experiment


def request_of(source: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords over a preset's name, over a request, or over nothing."""
    if isinstance(source, Mapping):
        return merged(source, keywords)
    if not isinstance(source, str | None):
        detail = f"An experiment is a preset's name, a dict or keywords, and not {quoted(source)}."
        raise InputError(detail, field="preset")
    return {"preset": source, **keywords}


def experiment(
    preset: str | Mapping[str, Any] | None = None,
    *,
    workers: int | None = None,
    progress: bool | None = None,
    **request: Any,
) -> Experiment:
    """Run an experiment with no server. The numbers are those that a server gives.

    Keywords override a preset's name or a request. `model` may be a `dalib.Model`. The runs are
    spread over `workers` processes, by default one for each core; 1 keeps them in this process.
    `progress` shows a bar, by default on a terminal and in a notebook.
    """
    from dalib.experiments.here import run_here

    if workers is not None and (type(workers) is not int or workers < 1):
        raise InputError(f"workers is {quoted(workers)}, but must be 1 or more.", field="workers")
    with progress_bar(progress) as show:
        record = run_here(
            request_of(preset, request),
            workers or available_cores(),
            lambda done: show(done, "running"),
        )
    return Experiment({**record.document, **record.arrays})
