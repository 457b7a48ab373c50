"""The job kind behind `POST /v1/analyses`."""

from pathlib import Path
from typing import Any, NotRequired

from typing_extensions import TypedDict

from dalib import InputError
from dalib.analysis import Request
from dalib.diagnostics.fields import Diagnostics, Provenance
from dalib.inputs.problem import ARRAYS
from dalib.warm_up import warm_up_analysis
from workers.fields.options import RequestOptions, refuse_unused, without_file_options
from workers.kinds.base import PLAIN_FORMATS, Kind, Submission, Task
from workers.settings import Settings
from workers.store.jobs import Job

_SMALL = 1_000_000  # bytes of input
_SCANNED = 4_000_000  # the gateway looks for infinities in a background up to this size,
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
        result = Request.read(given, task.threads).run()
        document = {"diagnostics": result.diagnostics, "provenance": result.provenance}
        result.diagnostics["warnings"] += job.record["notices"]
        if files:
            from workers.fields.outputs import describe

            document |= describe(files, result, task.out)
        task.out.write(document, result.arrays)
        return 0

    def encode(self, job: Job, result_format: str, target: Path, settings: Settings) -> None:
        from workers.fields.outputs import write_feedback, write_netcdf

        if result_format == "csv":
            write_feedback(job, target)
        else:
            write_netcdf(job, target, settings)

    def warm_up(self) -> None:
        warm_up_analysis()
