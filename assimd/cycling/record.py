"""How far a run has come, in `assimd-cycle/SERIES` beside its TOML file.

    record.json        what the run began with, the last cycle that is complete, and its scores
    steps/TIME/        the books of the cycle that is under way: see `step.py`
    logs/TIME/         the model's output
    failed/            what the latest failed runs made of their files

The record is published with the analysed members, all or none. So it cannot disagree with them.
"""

import fcntl
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ValidationError

from assimd.cycling import members
from assimd.cycling.settings import Cycling
from assimd.cycling.step import Step
from dalib.core.errors import InputError
from dalib.files.publishing.disk import shown
from dalib.files.publishing.journal import mend_all
from dalib.files.publishing.publisher import Publication
from dalib.formats.members.archive import distinct_names

_ROOT, _RECORD = Path("assimd-cycle"), "record.json"
_FIXED = {"start", "every_hours", "members", "truth", "free"}


@contextmanager
def locked(series: str) -> Iterator[None]:
    """Hold a run's folder against any other command."""
    if sign := re.search(r"%\d*[A-Za-z%]|[\\\n]", str(Path.cwd())):
        detail = f"The folder {shown(Path.cwd())} has {sign[0]!r} in its name"
        raise InputError(f"{detail}, which is not kept in the path of a job's log. Rename it.")
    (folder := _ROOT / series).mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another command is cycling {series!r} right now.") from None
        except OSError as error:
            detail = f"Files in {shown(folder.absolute())} cannot be locked ({error.strerror})."
            raise InputError(f"{detail} Cycle on a file system that has locks.") from None
        yield


class RunRecord(BaseModel):
    series: str
    fixed: dict[str, Any]  # the keys of the TOML file that cannot change
    members: list[Path]
    restarts: list[str]
    reached: datetime
    analysed: datetime | None = None  # the series' last cycle
    written: dict[str, list[str]] = {}  # by folder, what the model's last run changed
    scores: list[dict[str, Any]] = []

    @classmethod
    def new(cls, cycling: Cycling) -> Self:
        folders, restarts = members.checked(cycling)
        fixed = cycling.model_dump(mode="json", include=_FIXED)
        about = {"series": cycling.series, "fixed": fixed, "reached": cycling.start}
        record = cls(members=folders, restarts=restarts, **about)
        for folder in (folder for folder in record.free if folder.exists() or folder.is_symlink()):
            raise InputError(f"The free ensemble needs {shown(folder)}, which exists. Move it.")
        return record

    @classmethod
    def _read(cls, path: Path) -> Self:
        try:
            return cls.model_validate_json(path.read_bytes())
        except ValidationError:
            raise InputError(
                f"{shown(path.absolute())} is damaged. Put a copy of it back."
            ) from None

    @classmethod
    def stored(cls, series: str) -> Self | None:
        """Return the record, once any analysis that a kill has left half done is undone."""
        list(mend_all([path := _ROOT / series / _RECORD]))
        if not path.exists():
            return None
        list(mend_all((record := cls._read(path)).files(record.members)))
        return record

    @property
    def folder(self) -> Path:
        return _ROOT / self.series

    @property
    def path(self) -> Path:
        return self.folder / _RECORD

    @property
    def free(self) -> list[Path]:
        return list(map(members.free_of, self.members)) if self.fixed["free"] else []

    @property
    def truth(self) -> list[Path]:
        return [Path(self.fixed["truth"])] if self.fixed["truth"] else []

    @property
    def is_within_a_cycle(self) -> bool:
        begun = (datetime.fromisoformat(path.name) for path in self.folder.glob("steps/*T*"))
        return any(time > self.reached for time in begun)

    def files(self, folders: list[Path]) -> list[Path]:
        return [folder / name for folder in folders for name in self.restarts]

    def refuse_contradiction(self, cycling: Cycling) -> None:
        anew = f"To begin anew, make the members again and delete {shown(self.folder.absolute())}"
        anew += " and the free ensemble." if self.free else "."
        for key, now in cycling.model_dump(mode="json", include=_FIXED).items():
            if now != (was := self.fixed[key]):
                raise InputError(f"{key} is {now!r}, but this run began with {was!r}. {anew}")
        if cycling.end < self.reached or (cycling.end == self.reached and self.is_within_a_cycle):
            detail = f"end is {cycling.end.isoformat()}, but the members have gone beyond that."
            raise InputError(f"{detail} {anew}")
        known = self.members + self.truth + self.free * self.path.exists()
        for folder in (folder for folder in known if not folder.is_dir()):
            raise InputError(f"The folder {shown(folder)} is gone. {anew}")
        for folder in (folder for folder in members.find(cycling) if folder not in known):
            raise InputError(f"{shown(folder)} was no member when this run began. {anew}")
        # A new series may take the members over where another has left them.
        for path in set(_ROOT.glob(f"*/{_RECORD}")) - {self.path}:
            other = self._read(path)
            is_over = other.reached == cycling.start and not other.is_within_a_cycle
            if set(other.members) & set(self.members) and not is_over:
                raise InputError(
                    f"The series {other.series!r} has these members, and is at or after "
                    f"{other.reached.isoformat()}. Let it finish, and start from its end. If you "
                    f"have made the members again, delete {shown(other.folder.absolute())}."
                )

    def draft(self, publication: Publication) -> None:
        (draft,) = publication.drafts([self.path])
        draft.write_text(self.model_dump_json())

    def begin(self) -> None:
        """Make the first record, and the free ensemble."""
        with Publication() as publication:
            self.draft(publication)
            for folder, draft in zip(self.members, publication.drafts(self.free), strict=False):
                members.copy_folder(folder, self.restarts, draft)

    def books(self, time: datetime) -> Path:
        """Return the folder of the cycle at that time, and remove those of the cycles before."""
        self.tidy()
        (folder := self.folder.absolute() / "steps" / _named(time)).mkdir(
            parents=True, exist_ok=True
        )
        return folder

    def tidy(self) -> None:
        for path in self.folder.glob("steps/*T*"):
            if datetime.fromisoformat(path.name) <= self.reached:
                shutil.rmtree(path, ignore_errors=True)

    def steps(self, cycling: Cycling, time: datetime) -> list[Step]:
        """Return the runs of the model that lead to a cycle. The truth is member 0."""
        numbered = [*enumerate(self.truth), *enumerate(self.members, 1), *enumerate(self.free, 1)]
        names = distinct_names([Path(folder).resolve() for _, folder in numbered])
        root, books, steps = self.folder.absolute(), self.books(time), []
        for (number, folder), name in zip(numbered, names, strict=True):
            step = Step(
                name=str(folder),
                folder=folder.absolute(),
                restarts=self.restarts,
                written=self.written.get(str(folder)),
                command=cycling.command(time, number),
                minutes=cycling.run.minutes,
                books=books / name,
                log=root / "logs" / _named(time) / f"{name}.log",
                aside=root / "failed" / name,
            )
            for made in (step.books, step.log.parent):
                made.mkdir(parents=True, exist_ok=True)
            step.status.touch()
            steps.append(step)
        return steps


def _named(time: datetime) -> str:
    return re.sub("[-:]", "", time.isoformat())
