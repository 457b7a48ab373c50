"""The job kind behind `POST /v1/analyses`."""

from pathlib import Path
from typing import Any, NotRequired

from typing_extensions import TypedDict

from dalib import InputError
from dalib.analysis.inputs.problem import ARRAYS
from dalib.analysis.request import Request
from dalib.analysis.warm_up import warm_up_analysis
from dalib.core.report import Diagnostics, Provenance
from dalib.core.result import Record
from dalib.files.given import cannot_serve, formats_for
from dalib.files.options import RequestOptions, refuse_unused, without_file_options
from dalib.plots.names import Plot, analysis_plots
from workers.cycles import cycle_named
from workers.kinds.analysis_files import encode
from workers.kinds.analysis_steps import Steps
from workers.kinds.base import PLAIN_FORMATS, Kind, Submission, Task
from workers.settings import Settings
from workers.store.jobs import Job

_SMALL = 1_000_000  # bytes of input
_SCANNED = 500_000  # the gateway looks for infinities in a background up to this size,
_FACTORED = 200  # and factors an R up to this one

_ARRAYS = ARRAYS | {"grid": "A NetCDF, GRIB or Zarr file with coordinates that the members lack."}
_OWN_FORMATS = ("netcdf", "csv", "members", "increments", "summary", "feedback")
_FILE_FORMATS = {role: formats_for(role) for role in (*_ARRAYS, "data")}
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
    "analysis": "The analysis ensemble, shaped like the background. Absent where the members were "
    "named by path.",
    "analysis_mean": "Shaped like a member.",
    "analysis_spread": "The standard deviation of the members.",
    "increment": "The analysis mean less the background mean.",
    "innovation": "(p,) The observations less the mean of H(background).",
    "residual": "(p,) The observations less the mean of H(analysis).",
    "obs_status": "(p,) 0 used, 1 missing, 2 outlier, 3 outside the domain, 4 evaluate-only, "
    "5 background missing there, 6 outside the time window, 7 thinned or merged, 8 a bad record, "
    "9 set aside.",
    "obs_dfs": "(p,) Each observation's share of the degrees of freedom for signal.",
    "parameters_before": "(k, q) The members of the parameters, where there are any.",
    "parameters_after": "(k, q) Their analysis.",
}


class Report(TypedDict):
    """The result of an analysis."""

    diagnostics: Diagnostics
    provenance: Provenance
    layout: NotRequired[dict[str, Any]]


class AnalysisKind(Kind):
    """Analyse a background ensemble with observations."""

    name, route = "analysis", "analyses"
    request, result = RequestOptions, Report
    examples = _EXAMPLES
    arrays, required = _ARRAYS, ("background", "observations")
    result_arrays = _RESULT_ARRAYS
    file_formats = _FILE_FORMATS
    result_formats = (*PLAIN_FORMATS, *_OWN_FORMATS)

    def admit(self, submission: Submission, settings: Settings) -> None:
        options = RequestOptions.parse(submission.spec)
        submission.cycle = cycle_named(options)
        if submission.cycle is None:  # whose seed follows from its time
            submission.fix_seed()
        if "grid" in submission.bundle.names():
            raise cannot_serve("An array", "grid")
        if submission.files:  # only a worker's child opens those
            submission.small = submission.size + submission.size_elsewhere <= _SMALL
            given = submission.bundle.names() + [file["field"] for file in submission.files]
            if "data" not in given:
                options.method.check({"localization"} if options.localization else set())
                for name in set(self.required) - set(given):
                    raise InputError(f"{name} is required.", field=name)
            return
        refuse_unused(options, gridded=False, tabled=False)
        if submission.declares_much:
            return
        request = Request.read(submission.bundle.arrays | without_file_options(submission.spec))
        if request.problem.layout.members * request.problem.layout.size <= _SCANNED:
            request.problem.refuse_infinite_members()
        error = request.problem.network.error
        if error.matrix is not None and len(error.matrix) <= _FACTORED:
            _ = error.factor
        submission.small = submission.size <= _SMALL

    def start(self, task: Task) -> int:
        with Steps.of(task) as steps:
            return steps.start(task.out)

    def part(self, task: Task, index: int) -> None:
        with Steps.of(task, is_tile=True) as steps:
            steps.part(task.job.plan, index, task.out)

    def gather(self, task: Task) -> None:
        with Steps.of(task) as steps:
            steps.gather(task.job.plan, [task.job.part(i) for i in range(task.job.count_parts())])

    def plots(self, record: Record) -> dict[str, Plot]:
        return analysis_plots(record)

    def encode(self, job: Job, result_format: str, target: Path, settings: Settings) -> None:
        encode(job, result_format, target, settings)

    def warm_up(self) -> None:
        warm_up_analysis()
