"""The files of a new ensemble: their names, and what they may replace."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dalib.core.errors import InputError
from dalib.core.limits import Limits
from dalib.files.history import is_as_perturbed
from dalib.files.patterns import Pattern
from dalib.files.publishing.disk import shown, state_of
from dalib.formats.members import MEMBER_FORMATS, member_format
from dalib.formats.sniffing import checksum_of, format_of


def member_paths(out: Path, sources: Sequence[Path], count: int) -> list[Path]:
    """Return, member by member, a path for each of the state's files."""
    pattern = Pattern(out)
    pattern.refuse_unknown_fields()
    if "member" not in pattern.fields:
        detail = f"{shown(out)} names no file for each member."
        raise InputError(f"{detail} Add {{member}}, as in 'mem{{member}}/{{name}}'.", field="out")
    for kind in map(format_of, sources):
        if pattern.format not in (None, kind):
            detail = f"The members are {kind}, like the state, which {shown(out)} does not suit."
            raise InputError(detail, field="out")
    each = len(sources)
    by_file = pattern.targets([path.absolute() for path in sources], [count] * each, [0] * each)
    return [path for member in range(count) for path in by_file[member::count]]


def _is_dispensable(target: Path, source: Path, limits: Limits) -> bool:
    """Nothing is lost with a copy of the state's file, or with a member that has not yet run."""
    with suppress(InputError):
        if checksum_of(target) == checksum_of(source):
            return True
        if (kind := format_of(target)) in MEMBER_FORMATS:
            return is_as_perturbed(member_format(kind).read(target, target.name, limits, True))
    return False


def refuse_loss(targets: Sequence[Path], sources: Sequence[Path], limits: Limits) -> None:
    """A command that is typed again must not undo the cycles that have run since."""
    for position, target in enumerate(targets):
        if target.exists() and not _is_dispensable(
            target, sources[position % len(sources)], limits
        ):
            raise InputError(
                f"{shown(target)} exists, and may be a member of an experiment that is under way. "
                "Name other files, or replace them with the option overwrite: --overwrite.",
                field="out",
                code="output_exists",
            )


def refuse_full_disk(first: Path, sources: Sequence[Path], count: int) -> None:
    size = count * sum(size for path in sources for size, _ in state_of(path))
    folder = next(filter(Path.exists, first.absolute().parents))
    if size > (free := shutil.disk_usage(folder).free):
        detail = f"{count:,} members need {size:,} bytes, but {shown(folder)} has {free:,} free."
        raise InputError(detail, field="members")
