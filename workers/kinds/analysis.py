"""The job kind behind `POST /v1/analyses`."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NotRequired

from typing_extensions import TypedDict

from dalib import InputError
from dalib.analysis.inputs.problem import ARRAYS
from dalib.analysis.request import Request
from dalib.analysis.warm_up import warm_up_analysis
from dalib.core.report import Diagnostics, Provenance
from dalib.core.result import Record
from dalib.files.given import Given, Source, cannot_serve, formats_for
from dalib.files.options import RequestOptions, refuse_unused, without_file_options
from dalib.files.prepared import document_of, prepare
from dalib.plots.names import Plot
from dalib.plots.scene import analysis_plots
from workers.kinds import table, tiled
from workers.kinds.base import PLAIN_FORMATS, Kind, Submission, Task
from workers.settings import Settings
from workers.store.bundle import Bundle
from workers.store.jobs import Job

if TYPE_CHECKING:
    from dalib.files.request import FileRequest

_SMALL = 1_000_000  # bytes of input
_SCANNED = 500_000  # the gateway looks for infinities in a background up to this size,
_FACTORED = 200  # and factors an R up to this one

_ARRAYS = ARRAYS | {"grid": "A NetCDF, GRIB or Zarr file with coordinates that the members lack."}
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
    "analysis": "The analysis ensemble, shaped like the background.",
    "analysis_mean": "Shaped like a member.",
    "analysis_spread": "The standard deviation of the members.",
    "increment": "The analysis mean less the background mean.",
    "innovation": "(p,) The observations less the mean of H(background).",
    "residual": "(p,) The observations less the mean of H(analysis).",
    "obs_status": "(p,) 0 used, 1 missing, 2 outlier, 3 outside the domain, 4 evaluate-only, "
    "5 background missing there, 6 outside the time window, 7 thinned or merged, 8 a bad record, "
    "9 set aside.",
}


class Report(TypedDict):
    """The result of an analysis."""

    diagnostics: Diagnostics
    provenance: Provenance
    layout: NotRequired[dict[str, Any]]


def _given(job: Job) -> Given:
    record = job.record
    sources = [
        Source(f["field"], f["name"], f["format"], job.folder / f["stored"], f["array"])
        for f in record["files"]
    ]
    flags = record["has_spec"], record["seed_drawn"]
    return Given(job.inputs.arrays, record["spec"], sources, record["notices"], *flags)


def _save_view(files: "FileRequest", folder: Path) -> None:
    from dalib.files.view import columns_of

    view = files.view()
    folder.mkdir()
    Bundle(folder).write({"fields": view.fields}, view.arrays)
    table.save(columns_of(files.tables), folder)


def _begin(task: Task, plan: Bundle) -> int:
    """Write the result and return 0, or fill `plan` and return its number of tiles."""
    prepared = prepare(_given(task.job), task.settings.limits, task.threads)
    blocks = prepared.request.blocks(task.settings.tile_values)
    is_tiled = len(blocks) > 1
    if prepared.files is not None:
        _save_view(prepared.files, (plan if is_tiled else task.out).folder / "view")
    if is_tiled:
        tiled.write_plan(plan, prepared, blocks, task.job.inputs)
        return len(blocks)
    result = prepared.request.run(task.settings.tile_values)
    task.out.write(document_of(result, prepared.additions), result.arrays)
    return 0


def _run_anew(task: Task) -> None:
    """A job that another version began: all its steps again, here, one tile at a time."""
    with TemporaryDirectory(dir=task.out.folder) as folder:
        plan = Bundle(Path(folder))
        tiles = [Bundle(plan.folder / str(index)) for index in range(_begin(task, plan))]
        for index, tile in enumerate(tiles):
            tile.folder.mkdir()
            tiled.write_tile(tile, plan, index, task.threads)
            task.progress(index / len(tiles))
        if tiles:
            tiled.write_result(task.out, plan, tiles, task.threads)


class AnalysisKind(Kind):
    """Analyse a background ensemble with observations."""

    name, route = "analysis", "analyses"
    request, result = RequestOptions, Report
    examples = _EXAMPLES
    arrays, required = _ARRAYS, ("background", "observations")
    result_arrays = _RESULT_ARRAYS
    file_formats = _FILE_FORMATS
    result_formats = (*PLAIN_FORMATS, "netcdf", "csv", "members", "summary", "feedback")

    def admit(self, submission: Submission, settings: Settings) -> None:
        submission.fix_seed()
        options = RequestOptions.parse(submission.spec)
        if "grid" in submission.bundle.names():
            raise cannot_serve("An array", "grid")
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
        if request.problem.layout.members * request.problem.layout.size <= _SCANNED:
            request.problem.refuse_infinite_members()
        error = request.problem.network.error
        if error.matrix is not None and len(error.matrix) <= _FACTORED:
            _ = error.factor
        submission.small = submission.size <= _SMALL

    def start(self, task: Task) -> int:
        return _begin(task, task.out)

    def part(self, task: Task, index: int) -> None:
        if tiled.is_current(task.job.plan):
            tiled.write_tile(task.out, task.job.plan, index, task.threads)
        else:
            task.out.write({})

    def gather(self, task: Task) -> None:
        plan, tiles = task.job.plan, [task.job.part(i) for i in range(task.job.count_parts())]
        if all(map(tiled.is_current, [plan, *tiles])):
            tiled.write_result(task.out, plan, tiles, task.threads)
        else:
            _run_anew(task)

    def plots(self, record: Record) -> dict[str, Plot]:
        return analysis_plots(record)

    def encode(self, job: Job, result_format: str, target: Path, settings: Settings) -> None:
        from dalib.files.contents import read_contents  # these keep xarray out of the gateway
        from dalib.files.feedback import FEEDBACK_WRITERS
        from dalib.files.outputs import WRITERS

        record = job.finished()
        if result_format in FEEDBACK_WRITERS:
            columns = table.load(job.view.folder) if record.view else {}
            FEEDBACK_WRITERS[result_format](record, columns, target)
        else:
            gridded = "layout" in record.document
            contents = read_contents(_given(job), settings.limits) if gridded else None
            WRITERS[result_format](record, contents, target)

    def warm_up(self) -> None:
        warm_up_analysis()
