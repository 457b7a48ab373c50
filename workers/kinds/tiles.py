"""The files that all tiles of a job write their blocks into, each at its own places.

    work/plan/drafts/NAME.npy       the analysis and its FIELDS, which become the result's
    work/plan/drafts/ID.writing     while a try at a tile may have files open
    FOLDER/.analysis-JOB-ID/        the drafts of members that were named by path

No tile flushes these. Each notes the sum of what it wrote, and the last step adds up what is there.
If a power cut or a network file system has lost anything, the job is done again.
"""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dalib.analysis.pipeline import Plan
from dalib.core.result import FIELDS
from dalib.files.results import Metadata
from workers.paths import results
from workers.store.bundle import Bundle
from workers.store.directory import new_id
from workers.store.jobs import StoredJob

SHARED_ARRAYS = ("analysis", *FIELDS)
_FEWEST_TILES, _MOST_BLOCKS = 16, 8


def tiles_of(blocks: int) -> list[range]:
    """Return the blocks of each tile. Taking up a plan costs as much as a block, so many share one."""
    each = min(max(blocks // _FEWEST_TILES, 1), _MOST_BLOCKS)
    return [range(first, min(first + each, blocks)) for first in range(0, blocks, each)]


@dataclass(frozen=True)
class SharedFiles:
    """`folder` holds the arrays, and `hidden` names the folders beside the members."""

    job: StoredJob
    folder: Path
    hidden: str

    @property
    def _arrays(self) -> list[Path]:
        return list(map(Bundle(self.folder).path, SHARED_ARRAYS))

    def begin(self, plan: Plan, metadata: Metadata) -> object:
        """Make them all, and return their `Drafts`."""
        from dalib.files.drafts import Drafts  # this keeps xarray out of the gateway

        self.folder.mkdir()
        layout, arrays = plan.layout, Bundle(self.folder)
        kinds = dict.fromkeys(SHARED_ARRAYS, (layout.shape, np.dtype(np.float64)))
        kinds["analysis"] = layout.given, layout.dtype
        with ExitStack() as stack:
            files = {
                name: stack.enter_context(arrays.begin_array(name, *kinds[name])) for name in kinds
            }
            stack.enter_context(results.space_for(self.job))
            paths = stack.enter_context(self._members(create=True))
            return Drafts.begin(plan, metadata, paths, files)

    @contextmanager
    def _members(self, create: bool = False) -> Iterator[list[Path]]:
        if not self.hidden:
            yield []
            return
        with results.shared_drafts(self.job, self.hidden, create) as paths:
            yield paths

    @contextmanager
    def writing(self) -> Iterator[list[Path]]:
        """Yield the files to one try at a tile. It fails to open any once they have been `taken`."""
        (mark := self.folder / f"{new_id()}.writing").touch()
        try:
            with self._members() as paths:
                yield [*paths, *self._arrays]
        finally:
            mark.unlink(missing_ok=True)

    @contextmanager
    def taken(self, into: Path) -> Iterator[list[Path] | None]:
        """Move the arrays to `into`, and yield all files. Yield None if another try has had them.

        That try may have left them half finished. A worker that was suspended in a tile may still
        hold a member's draft, and would write to it when the user has it, so a copy takes its place.
        """
        try:
            self.folder.rename(into)
        except FileNotFoundError:
            yield None
            return
        with self._members() as paths:
            if any(into.glob("*.writing")):
                paths = [self._replaced(path) for path in paths]
            try:
                yield [*paths, *map(Bundle(into).path, SHARED_ARRAYS)]
            finally:
                shutil.rmtree(into, ignore_errors=True)
                for path in paths:
                    with suppress(OSError):
                        path.unlink()
                if paths:
                    results.remove_emptied(self.job, self.hidden)

    def _replaced(self, draft: Path) -> Path:
        copy = draft.with_name(f"{draft.name}-copy")
        if draft.exists():
            with results.space_for(self.job):
                shutil.copyfile(draft, copy)
            draft.unlink()
        return copy
