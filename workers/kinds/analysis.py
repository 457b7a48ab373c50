"""The job kind behind `POST /v1/analyses`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NotRequired

from typing_extensions import TypedDict

from dalib import Analysis, InputError
from dalib.analysis import Request
from dalib.diagnostics.fields import Diagnostics, Provenance
from dalib.errors import quoted
from dalib.inputs.problem import ARRAYS
from dalib.tiles import count_tiles
from dalib.warm_up import warm_up_analysis
from workers.fields.options import RequestOptions, refuse_unused, without_file_options
from workers.kinds import tiled
from workers.kinds.base import PLAIN_FORMATS, Kind, Submission, Task
from workers.plots.scene import analysis_plots
from workers.settings import Settings
from workers.store.bundle import load_array
from workers.store.jobs import Job

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALL = 1_000_000  # bytes of input
_SCANNED = 500_000  # the gateway looks for infinities in a background up to this size,
_FACTORED = 200  # and factors an R up to this one

_EXAMPLES = {
    "smallest": {"background": [[-1], [0], [1]], "observations": [1], "obs_std": 2},
    "local": {
        "background": [[1, 2, 3, 4], [2, 1, 4, 3], [3, 3, 2, 5]],
        "observations": [2.5, None],
        "obs_index": [0, 2],
        "R": 0.25,
        "method": {"name": "nongaussian_etkf", "alpha": 0.5},
        "localization": {"radius": 2, "period": [4]},
    },
}
_RESULT_ARRAYS = {
    "analysis": "The analysis ensemble, shaped like the background.",
    "analysis_mean": "Shaped like a member.",
    "analysis_spread": "The standard deviation of the members.",
    "increment": "The analysis mean less the background mean.",
    "innovation": "(p,) The observations less H of the background mean.",
    "residual": "(p,) The observations less H of the analysis mean.",
    "obs_status": "(p,) 0 used, 1 missing, 2 outlier, 3 outside the domain, 4 evaluate-only, "
    "5 background missing there.",
}


class Report(TypedDict):
    """The result of an analysis."""

    diagnostics: Diagnostics
    provenance: Provenance
    layout: NotRequired[dict[str, Any]]


def _finish(task: Task, result: Analysis, additions: dict[str, Any]) -> None:
    """Write the result, with what was learnt from the request's encoding and its files."""
    result.diagnostics["warnings"] += additions["warnings"]
    for name, start, stop, lower, upper in additions.get("valid_ranges", ()):
        analysis = (
            result.arrays["analysis"]
            if "analysis" in result.arrays
            else load_array(task.out.path("analysis"))
        )
        values = analysis.reshape(len(analysis), -1)[:, start:stop]
        if (lower is not None and (values < lower).any()) or (
            upper is not None and (values > upper).any()
        ):
            message = f"The analysis of {quoted(name)} leaves the file's valid range, so readers may mask it."
            result.diagnostics["warnings"].append(
                {"code": "beyond_valid_range", "message": f"{message} See bounds."}
            )
    result.provenance["options"] |= additions.get("options", {})
    result.provenance["checksums"] |= additions.get("checksums", {})
    document = {"diagnostics": result.diagnostics, "provenance": result.provenance}
    task.out.write(
        document | ({"layout": additions["layout"]} if "layout" in additions else {}), result.arrays
    )


class AnalysisKind(Kind):
    """Analyse a background ensemble with observations."""

    name, route = "analysis", "analyses"
    request, result = RequestOptions, Report
    examples = _EXAMPLES
    arrays, required = ARRAYS, ("background", "observations")
    result_arrays = _RESULT_ARRAYS
    file_formats = dict.fromkeys((*ARRAYS, "data"), ("netcdf",)) | {
        "observations": ("netcdf", "table")
    }
    result_formats = (*PLAIN_FORMATS, "netcdf", "csv")

    def admit(self, submission: Submission, settings: Settings) -> None:
        submission.fix_seed()
        options = RequestOptions.parse(submission.spec)
        if submission.files:  # only a worker's child opens those
            submission.small = submission.size <= _SMALL
            given = submission.bundle.names() + [file["field"] for file in submission.files]
            if "data" not in given:
                options.method.check({"localization"} if options.localization else set())
                for name in set(self.required) - set(given):
                    raise InputError(f"{name} is required.", field=name)
            return
        refuse_unused(options, gridded=False, tabled=False)
        request = Request.read(submission.bundle.arrays | without_file_options(submission.spec))
        if request.problem.background.size <= _SCANNED:
            request.problem.refuse_infinite_members()
        error = request.problem.network.error
        if error.matrix is not None and len(error.matrix) <= _FACTORED:
            _ = error.factor
        submission.small = submission.size <= _SMALL

    def start(self, task: Task) -> int:
        job, files = task.job, None
        if job.record["files"]:
            from workers.fields.request import FileRequest  # keeps xarray out of the gateway

            files = FileRequest(job, task.settings)
        given = files.for_dalib() if files else job.inputs.arrays | without_file_options(task.spec)
        request = Request.read(given, task.threads)
        additions: dict[str, Any] = {"warnings": list(job.record["notices"])}
        if files:
            from workers.fields.outputs import describe

            additions = describe(files, task.out)
        if tiles := count_tiles(request, task.settings.tile_values):
            tiled.write_plan(task, request, tiles, additions)
            return tiles
        result = request.run()
        _finish(task, result, additions)
        return 0

    def part(self, task: Task, index: int) -> None:
        tiled.analyse_tile(task, index)

    def gather(self, task: Task) -> None:
        _finish(task, tiled.join(task), task.job.plan.document["additions"])

    def plot_names(self, job: Job) -> list[str]:
        return list(analysis_plots(job))

    def draw(self, job: Job, name: str) -> "Figure":
        return analysis_plots(job)[name].draw(job)

    def encode(self, job: Job, result_format: str, target: Path, settings: Settings) -> None:
        from workers.fields.outputs import write_feedback, write_netcdf

        if result_format == "csv":
            write_feedback(job, target)
        else:
            write_netcdf(job, target, settings)

    def warm_up(self) -> None:
        warm_up_analysis()
