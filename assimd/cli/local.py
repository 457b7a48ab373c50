"""`--local`: the commands' work in this process, with no server and no job folder."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from assimd import InvalidRequest
from assimd.cli.options import read_settings
from dalib.core.machine import keep_freed_memory
from dalib.core.progress import progress_bar
from dalib.files.results import LocalAnalysis, LocalResult, Metadata
from dalib.files.saving import Destination, Outputs, Savable
from dalib.kernels.compiler import conduct
from workers.settings import with_shares

if TYPE_CHECKING:
    from dalib.analysis.pipeline import Plan
    from dalib.analysis.writers import ResultWriter
    from dalib.plots.names import Plot


class _LocalExperiment(LocalResult):
    def _write(self, result_format: str, target: Path) -> None:
        from dalib.experiments.table import write_table

        if result_format != "csv":
            raise InvalidRequest("The result of an experiment comes as .json, .npz or .csv.")
        with target.open("wb") as file:
            write_table(self.record.document["runs"], file)

    def _plots(self) -> dict[str, "Plot"]:
        from dalib.plots.names import experiment_plots

        return experiment_plots(self.record)


@dataclass
class _Command(Destination):
    """A command's outputs, with the steps that it takes to publish them."""

    outputs: Outputs
    steps: list[Callable[[LocalAnalysis], None]]

    @contextmanager
    def writer(self, plan: "Plan", metadata: Metadata) -> Iterator["ResultWriter"]:
        with self.outputs.writer(plan, metadata) as writer:
            yield writer

    def publish(self, result: LocalAnalysis) -> None:
        for step in self.steps:
            step(result)


def _say_why_it_is_slow() -> nullcontext[None]:
    conduct.around = nullcontext  # once is enough
    print("Compiling the kernels that this job needs. Later runs reuse them.", file=sys.stderr)
    return nullcontext()


def run_locally(
    kind: str,
    request: Mapping[str, Any],
    data_dir: Path | None = None,
    outputs: Outputs | None = None,
    publish: Callable[[Savable], None] = lambda result: None,
) -> LocalResult:
    """Run an "analysis" or an "experiment" under the limits of a server, and `publish` its result."""
    settings = with_shares(read_settings(workers=1))
    threads = settings.threads or 1
    keep_freed_memory()
    conduct.around = _say_why_it_is_slow
    result: LocalResult | None
    if kind == "analysis":
        from dalib.files.inputs import gather
        from dalib.files.run import run_analysis

        inputs, command = gather(request, settings), _Command(outputs or Outputs(), [publish])
        with ExitStack() as stack:
            if inputs.spec.get("series") is not None:
                from assimd.cli.local_series import as_cycle

                cycle = as_cycle(inputs, data_dir, command.outputs.publication)
                command.steps.insert(0, stack.enter_context(cycle))
            result = run_analysis(inputs, command, settings, threads, settings.tile_values)
        assert result is not None
        return result
    from dalib.experiments.running import run_here

    with progress_bar(None) as show:
        result = _LocalExperiment(run_here(request, threads, lambda done: show(done, "running")))
    publish(result)
    return result
