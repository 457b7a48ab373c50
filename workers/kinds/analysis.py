"""The job kind behind `POST /v1/analyses`, and its steps: all at once, or a plan, tiles and a gathering."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NotRequired

from typing_extensions import TypedDict

from dalib import InputError, UnsupportedError
from dalib.analysis.arrays import ARRAYS
from dalib.analysis.pipeline import Pipeline, Plan, Request
from dalib.analysis.writers import SUM_MODULUS, FileWriter, bit_sum_of
from dalib.core.report import Diagnostics, Provenance
from dalib.core.result import Record
from dalib.files.inputs import Source, cannot_serve, formats_for
from dalib.files.options import FileOptions, RequestOptions, refuse_unused
from dalib.files.results import LocalAnalysis, Metadata
from dalib.files.run import run_analysis
from dalib.files.saving import Destination
from dalib.filters.base import check_features
from dalib.plots.names import Plot, analysis_plots
from workers.cycles import History, cycle_named
from workers.faults import Fault
from workers.kinds.analysis_files import (
    contents_of,
    finished,
    inputs_of,
    reopened,
    save_columns,
    save_reasons,
)
from workers.kinds.base import PLAIN_FORMATS, Kind, Submission, Task
from workers.kinds.records import is_current, read_record, write_record
from workers.kinds.tiles import SHARED_ARRAYS, SharedFiles, tiles_of
from workers.kinds.warming import run_tiny_analyses
from workers.paths import results
from workers.paths.inputs import opened, with_receipts
from workers.settings import Settings
from workers.store.bundle import Bundle, link_file
from workers.store.jobs import StoredJob
from workers.store.series import StoredSeries

_DRAFTS = "drafts"


def _link_view(plan: Bundle, out: Bundle) -> None:
    if (view := plan.folder / "view").exists():
        for path in (view, *sorted(view.rglob("*"))):  # copytree would make a lost draft anew
            copy = out.folder / path.relative_to(plan.folder)
            if path.is_dir():
                copy.mkdir()
            else:
                link_file(path, copy)


@dataclass
class AnalysisSteps(Destination):
    """A job as the destination of its own analysis. A plan is written to `planned`."""

    task: Task
    sources: list[Source]
    planned: Bundle
    tiles: int = 0

    @classmethod
    @contextmanager
    def of(cls, task: Task, is_tile: bool = False) -> Iterator["AnalysisSteps"]:
        with opened(task.job, task.job.record["files"], is_tile) as sources:
            yield cls(task, sources, task.out)

    @property
    def _files(self) -> list[Path]:
        """The job's input files, to which a plan may point."""
        arrays = map(self.task.job.inputs.path, ("background", "static_ensemble"))
        return [*arrays, *(source.content for source in self.sources)]

    @property
    def _history(self) -> History | None:
        series = StoredSeries.of_job(self.task.job)
        return History(series, self.task.scratch) if series else None

    def start(self) -> int:
        """Write the result and return 0, or write the plan and return its number of tiles."""
        job, settings = self.task.job, self.task.settings
        results.refuse_unwritable(job)
        inputs = inputs_of(job, with_receipts(self.sources, results.members_by_path(job)))
        if history := self._history:
            history.hand_over(job.record["cycle"]["time"], inputs)
        run_analysis(inputs, self, settings, self.task.threads, settings.tile_values)
        return self.tiles

    def takes_over(self, plan: Plan, metadata: Metadata) -> bool:
        self.tiles = len(tiles_of(len(plan.blocks))) if len(plan.blocks) > 1 else 0
        if (view := metadata.view) is not None:
            (folder := (self.planned if self.tiles else self.task.out).folder / "view").mkdir()
            Bundle(folder).write({"fields": view.fields}, view.arrays)
            save_columns(metadata.columns, folder)
        if self.tiles:
            job = self.task.job
            hidden = results.hidden_name(job) if self._writes_members(metadata.document) else ""
            about = {"parts": self.tiles, "planned_at": time.time(), "metadata": metadata.document}
            drafts = SharedFiles(job, self.planned.folder / _DRAFTS, hidden).begin(plan, metadata)
            write_record(
                self.planned, (plan.portable(), drafts), self._files, hidden=hidden, **about
            )
        return bool(self.tiles)

    def _writes_members(self, document: dict[str, Any]) -> bool:
        return "layout" in document and bool(results.members_by_path(self.task.job))

    def _shared(self, planned: Bundle) -> SharedFiles:
        return SharedFiles(self.task.job, planned.folder / _DRAFTS, planned.document["hidden"])

    def part(self, planned: Bundle, index: int, out: Bundle) -> None:
        if not is_current(planned):
            out.write({})
            return
        plan, drafts = read_record(planned, self._files)
        pipeline, blocks = (
            Pipeline.resumed(plan, self.task.threads),
            tiles_of(len(plan.blocks))[index],
        )
        with self._shared(planned).writing() as files, results.space_for(self.task.job):
            writer = FileWriter(plan.layout, drafts.targets, files, adds_up=True)
            sums = list(pipeline.update_all(plan.decision, writer, blocks))
        write_record(out, sums, bit_sum=writer.bit_sum)

    def gather(self, planned: Bundle, parts: Sequence[Bundle]) -> bool:
        """Publish what the tiles wrote. False if that is another version's work, or not all there."""
        if not all(map(is_current, [planned, *parts])):
            return False
        (plan, drafts), out = read_record(planned, self._files), self.task.out
        with self._shared(planned).taken(out.folder / _DRAFTS) as files:
            if files is None:
                return False
            data, written = drafts.mapped(files), sum(part.document["bit_sum"] for part in parts)
            if bit_sum_of(drafts.targets, data) != written % SUM_MODULUS:
                return False
            sums = chain.from_iterable(map(read_record, parts))
            record = Pipeline.resumed(plan, self.task.threads).report(plan.decision, sums)
            timings = {"analysis": time.time() - planned.document["planned_at"]}
            record.document["provenance"]["timings"] = plan.problem.timings | timings
            arrays, members = dict(record.arrays), files[: -len(SHARED_ARRAYS)]
            for name, path in zip(SHARED_ARRAYS, files[len(members) :], strict=True):
                if name == "analysis" and members:
                    arrays[name] = drafts.arrays(plan, data)[name]
                else:
                    path.rename(out.path(name))
            _link_view(planned, out)
            metadata = Metadata(planned.document["metadata"])
            self.publish(metadata.result(replace(record, arrays=arrays)), members)
        return True

    def run_anew(self) -> None:
        """Run all steps again, here, one tile at a time."""
        with TemporaryDirectory(dir=self.task.out.folder) as folder:
            self.planned = planned = Bundle(Path(folder))
            parts = [Bundle(planned.folder / str(index)) for index in range(self.start())]
            for index, part in enumerate(parts):
                part.folder.mkdir()
                self.part(planned, index, part)
                self.task.progress(index / len(parts))
            if parts and not self.gather(planned, parts):
                raise Fault(500, "result_lost", "The disk has twice lost parts of the analysis.")

    def publish(self, result: LocalAnalysis, drafts: Sequence[Path] = ()) -> None:
        """`drafts` are those of the members, where tiles have written them."""
        job, out = self.task.job, self.task.out
        document, arrays = result.record.document, dict(result.record.arrays)
        if history := self._history:
            history.add_warnings(document)
        with ExitStack() as publishing:  # last of all, so that a job that fails leaves no members
            if self._writes_members(document):
                contents = result.contents or contents_of(job, self.sources, self.task.settings)
                members = [source.content for source, _ in contents.files["background"]]
                targets = publishing.enter_context(results.writing(job, members))
                for draft, target in zip(drafts, targets, strict=False):
                    if draft.exists():
                        draft.rename(target)
                with results.space_for(job):
                    replace(result, contents=contents).write_members(targets)
                document["provenance"]["written"] = list(map(str, results.targets_of(job)))
                del arrays["analysis"]
            save_reasons(result.record.reasons, out.folder)
            out.write(document, arrays)


_SMALL = 1_000_000  # bytes of input
_SCANNED = 500_000  # the gateway looks for infinities in a background up to this size,
_FACTORED = 200  # and factors an R up to this one

_ARRAYS = ARRAYS | {"grid": "A NetCDF, GRIB or Zarr file with coordinates that the members lack."}
_RESULT_FILES = ("netcdf", "csv", "members", "increments", "summary", "feedback")
_FILE_FORMATS = {role: formats_for(role) for role in (*_ARRAYS, "data")}
_WRITTEN = "This job wrote its members beside those that it read. provenance.written lists them."
_REMOVED = "This job's analysed members were removed, as --in-place does once it has stored them."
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
    "named by path, or have been removed.",
    "analysis_mean": "Shaped like a member.",
    "analysis_spread": "The standard deviation of the members.",
    "increment": "The analysis mean less the background mean.",
    "innovation": "(p,) The observations less the mean of H(background).",
    "residual": "(p,) The observations less the mean of H(analysis).",
    "obs_status": "(p,) 0 used, 1 missing, 2 outlier, 3 outside the domain, 4 evaluate-only, "
    "5 background missing there, 6 outside the time window, 7 thinned or merged, 8 a bad record, "
    "9 set aside.",
    "obs_dfs": "(p,) Each observation's share of the degrees of freedom for signal.",
    "obs_bias": "(p,) Under `bias`: what was subtracted from each observation.",
    "moderated_std": "(p,) Under `qc.k_factor`: the error that each observation was given.",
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
    result_formats = (*PLAIN_FORMATS, *_RESULT_FILES)

    def admit(self, submission: Submission, settings: Settings) -> None:
        options = RequestOptions.parse(submission.spec)
        submission.cycle = cycle_named(options)
        if submission.cycle is None:  # a cycle's seed follows from its time
            submission.fix_seed()
        if "grid" in submission.bundle.names():
            raise cannot_serve("An array", "grid")
        if submission.files:  # only a worker's child opens those
            submission.small = submission.size + submission.size_elsewhere <= _SMALL
            given = submission.bundle.names() + [file["field"] for file in submission.files]
            if "data" not in given:
                is_local = options.with_radius(is_labelled=True).localization is not None
                check_features(options.method, {"localization"} if is_local else set())
                for name in set(self.required) - set(given):
                    raise InputError(f"{name} is required.", field=name)
            return
        refuse_unused(options, gridded=False, tabled=False)
        if submission.declares_much:
            return
        spec = {k: v for k, v in submission.spec.items() if k not in FileOptions.model_fields}
        request = Request.read(submission.bundle.arrays | spec)
        if request.problem.layout.members * request.problem.layout.size <= _SCANNED:
            request.problem.ensemble.refuse_infinity()
        error = request.problem.network.error
        if error.matrix is not None and len(error.matrix) <= _FACTORED:
            _ = error.factor
        submission.small = submission.size <= _SMALL

    def start(self, task: Task) -> int:
        with AnalysisSteps.of(task) as steps:
            return steps.start()

    def part(self, task: Task, index: int) -> None:
        with AnalysisSteps.of(task, is_tile=True) as steps:
            steps.part(task.job.plan, index, task.out)

    def gather(self, task: Task) -> None:
        with AnalysisSteps.of(task) as steps:
            parts = [task.job.part(index) for index in range(task.job.count_parts())]
            if not steps.gather(task.job.plan, parts):
                steps.run_anew()

    def plots(self, record: Record) -> dict[str, Plot]:
        return analysis_plots(record)

    def encode(self, job: StoredJob, result_format: str, target: Path, settings: Settings) -> None:
        result = finished(job)
        if result_format in ("csv", "feedback"):
            result.save(target, result_format)
            return
        if "analysis" not in result.record.arrays and result_format != "summary":
            is_by_path = "written" in result.record.document["provenance"]
            raise UnsupportedError(_WRITTEN if is_by_path else _REMOVED, field="format")
        with reopened(job, settings) as contents:
            replace(result, contents=contents).save(target, result_format)

    def warm_up(self) -> None:
        run_tiny_analyses()
