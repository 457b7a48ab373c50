"""The steps of an analysis."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from dalib.analysis.tiles import Tiles
from dalib.core.result import Record
from dalib.files.given import Source
from dalib.files.prepared import document_of, prepare
from workers.cycles import History
from workers.kinds import table, tiled
from workers.kinds.analysis_files import contents_of, given_of
from workers.kinds.base import Task
from workers.kinds.plan import is_current, read_record, write_plan
from workers.paths import results
from workers.paths.inputs import as_they_lie, opened
from workers.store.bundle import Bundle
from workers.store.series import Series

if TYPE_CHECKING:
    from dalib.files.contents import Contents
    from dalib.files.request import FileRequest


def _save_view(files: "FileRequest", folder: Path) -> None:
    from dalib.files.view import columns_of

    view = files.view()
    folder.mkdir()
    Bundle(folder).write({"fields": view.fields}, view.arrays)
    table.save(columns_of(files.tables), folder)


@dataclass(frozen=True)
class Steps:
    task: Task
    sources: list[Source]

    @classmethod
    @contextmanager
    def of(cls, task: Task, is_tile: bool = False) -> Iterator["Steps"]:
        with opened(task.job, task.job.record["files"], is_tile) as sources:
            yield cls(task, sources)

    @property
    def _inputs(self) -> list[Path]:
        arrays = map(self.task.job.inputs.path, ("background", "static_ensemble"))
        return [*arrays, *(own.content for own in self.sources)]

    @property
    def _history(self) -> History | None:
        series = Series.of_job(self.task.job)
        return History(series, self.task.scratch) if series else None

    def start(self, plan: Bundle) -> int:
        """Write the result and return 0, or fill `plan` and return its number of tiles."""
        task = self.task
        results.refuse_unwritable(task.job)
        given = given_of(task.job, as_they_lie(self.sources, results.members_by_path(task.job)))
        if history := self._history:
            history.hand_over(task.job.record["cycle"]["time"], given)
        prepared = prepare(given, task.settings.limits, task.threads)
        blocks, files = prepared.request.blocks(task.settings.tile_values), prepared.files
        is_tiled = len(blocks) > 1
        if files is not None:
            _save_view(files, (plan if is_tiled else task.out).folder / "view")
        if is_tiled:
            write_plan(plan, prepared, blocks, self._inputs)
            return len(blocks)
        result = prepared.request.run(task.settings.tile_values)
        document = document_of(result, prepared.additions)
        self._finish(document, result.arrays, lambda: None, files.contents if files else None)
        return 0

    def part(self, plan: Bundle, index: int, out: Bundle) -> None:
        if is_current(plan):
            tiled.write_tile(out, read_record(plan, self._inputs), index, self.task.threads)
        else:
            out.write({})

    def gather(self, plan: Bundle, parts: Sequence[Bundle]) -> None:
        if not all(map(is_current, [plan, *parts])):
            self._run_anew()
            return
        handover, task = read_record(plan, self._inputs), self.task
        with tiled.gathered(task.out, plan, handover, parts, task.threads) as gathered:
            self._finish(*gathered)

    def _run_anew(self) -> None:
        """A job that another version began: all its steps again, here, one tile at a time."""
        with TemporaryDirectory(dir=self.task.out.folder) as folder:
            plan = Bundle(Path(folder))
            parts = [Bundle(plan.folder / str(index)) for index in range(self.start(plan))]
            for index, part in enumerate(parts):
                part.folder.mkdir()
                self.part(plan, index, part)
                self.task.progress(index / len(parts))
            if parts:
                self.gather(plan, parts)

    def _finish(
        self,
        document: dict[str, Any],
        arrays: dict[str, Any],
        await_fields: Callable[[], None],
        contents: "Contents | None" = None,
    ) -> None:
        job, out, analysis = self.task.job, self.task.out, arrays["analysis"]
        if history := self._history:
            history.add_warnings(document)
        with ExitStack() as publishing:  # last of all, so that a job that fails leaves no members
            if "layout" in document and results.members_by_path(job):
                contents = contents or contents_of(job, self.sources, self.task.settings)
                self._write_beside(Record(document, arrays), contents, publishing)
                document["provenance"]["written"] = list(map(str, results.targets_of(job)))
            elif isinstance(analysis, Tiles):
                layout = analysis.layout
                out.write_pieces("analysis", layout.given, layout.dtype, analysis.pieces())
            else:
                out.write_array("analysis", analysis)
            out.write(document, {name: own for name, own in arrays.items() if name != "analysis"})
            await_fields()

    def _write_beside(self, record: Record, contents: "Contents", publishing: ExitStack) -> None:
        from dalib.files.member_files import write_members

        members = [source.content for source, _ in contents.files["background"]]
        targets = publishing.enter_context(results.writing(self.task.job, members))
        with results.room_for(self.task.job):
            write_members(record, contents, targets)
