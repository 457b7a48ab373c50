"""A run's outputs are drafted out of sight, and then take their places together."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Self

from dalib.core.errors import InputError
from dalib.core.machine import of_files
from dalib.files.publishing import disk
from dalib.files.publishing.disk import shown
from dalib.files.publishing.journal import FileJournal, Journal


class Publication:
    """The files that one run writes. They appear if its `with` block succeeds, and else none does.

    `inputs` are files that the run reads, and that no output may touch. `in_place` are those that
    it reads and then replaces: make the publication before they are read. `journal` keeps what is
    needed to clean up after a kill. Outputs are flushed to the disk first if any replaces a file,
    so that a power cut cannot take both, and otherwise only with `fsync`.

        with Publication([background]) as publication:
            (draft,) = publication.drafts([Path("analysis.nc")])
            draft.write_bytes(content)
    """

    def __init__(
        self,
        inputs: Iterable[Path] = (),
        in_place: Sequence[Path] = (),
        journal: Journal | None = None,
        fsync: bool = False,
    ) -> None:
        self._inputs, self._journal = list(inputs), journal or FileJournal()
        self._fsync = fsync
        disk.refuse_overlap(self._inputs, in_place, in_place=True)
        self.members = [path.resolve() for path in in_place]
        for member in self.members:
            disk.refuse_unwritable(member)
        self._inputs += in_place
        self._states = list(map(disk.state_of, self.members))
        self._outputs: list[Path] = []
        self._drafts: dict[Path, Path] = {}  # by target
        self._new_folders: list[Path] = []
        self.is_done = False

    def check(self, targets: Sequence[Path]) -> None:
        """Refuse what `drafts` would, before any work is spent on it."""
        disk.refuse_overlap(self._inputs, [*self._outputs, *targets])
        for target in () if self._journal.owns_targets else targets:
            disk.refuse_irreplaceable(target)

    def drafts(self, targets: Sequence[Path]) -> list[Path]:
        """For each target, the path to write its file or store to. Missing folders are made."""
        self.check(targets)
        self._outputs += targets
        for target in targets:
            missing = list(takewhile(lambda folder: not folder.exists(), target.parents))
            self._new_folders += reversed(missing)
            target.parent.mkdir(parents=True, exist_ok=True)
        return self._begin(targets)

    def drafts_in_place(self) -> list[Path]:
        """As `drafts`, for the members that are replaced."""
        return self._begin(self.members)

    def _begin(self, targets: Sequence[Path]) -> list[Path]:
        folders = self._journal.begin(targets) if targets else []
        self._drafts |= {t: folder / t.name for t, folder in zip(targets, folders, strict=True)}
        return [self._drafts[target] for target in targets]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None and self._drafts:
                self._publish()
        finally:
            self.close()

    def close(self) -> None:
        """Remove all that has not been published. The end of the `with` block does so too."""
        try:
            self._journal.close()
        finally:
            for folder in () if self.is_done else reversed(self._new_folders):
                with suppress(OSError):
                    folder.rmdir()

    def _flush(self, paths: Iterable[Path]) -> None:
        for path in paths if self._fsync else ():
            disk.flush(path)

    def _finish(self, target: Path) -> None:
        draft = self._drafts[target]
        if disk.is_folder(target) and not draft.is_dir():
            raise InputError(f"The output {shown(target)} is a Zarr store. Name a file.")
        is_alike = target.exists() and not target.is_symlink() and target.is_dir() == draft.is_dir()
        if is_alike and not disk.copy_all_permissions(target, draft) and target in self.members:
            raise InputError(
                f"This account cannot give a new file the owner, group and ACL of {shown(target)}, "
                "so no member was replaced. Run this as their owner, or write new files with -o."
            )
        self._flush(disk.tree(draft))

    def _keep_old(self, target: Path) -> bool:
        """Give a target a second name, so that one rename replaces it. False if that fails."""
        if self._drafts[target].is_dir():
            return False
        try:
            os.link(target, self._journal.aside(target), follow_symlinks=False)
        except OSError:
            return False
        return True

    def _refuse_changed(self) -> None:
        disk.refuse_in_use(self.members)
        for member, state in zip(self.members, self._states, strict=True):
            if disk.state_of(member) != state:
                detail = f"{shown(member)} changed during the analysis, so no member was replaced."
                raise InputError(detail, code="file_changed")

    def _publish(self) -> None:
        self._fsync |= any(map(os.path.lexists, self._drafts))
        of_files(self._finish, list(self._drafts))
        self._refuse_changed()
        in_the_way = {t for t in self._drafts if os.path.lexists(t) and not self._keep_old(t)}
        folders = {path.parent for path in (*self._drafts, *self._new_folders)}
        self._flush(folders)
        self._journal.replacing(self._drafts)
        for target, draft in self._drafts.items():
            if target in in_the_way:
                target.rename(self._journal.aside(target))
            draft.replace(target)
        self._flush(folders)
        self._journal.done()
        self.is_done = True
