"""The names of outputs: their formats, and patterns such as `out/{folder}/{name}`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import add
from pathlib import Path

from dalib.core.errors import InputError
from dalib.formats.members import MEMBER_FORMATS
from dalib.formats.members.archive import natural_order
from dalib.formats.sniffing import format_of

_FIELD = re.compile(r"\{(member|name|folder)(?::([^{}]*))?\}")
_RESULT_FORMATS = {
    ".json": "json",
    ".npz": "npz",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".csv": "csv",
    ".zip": "members",
}


def result_format_of(path: Path) -> str:
    """Return the format of a whole result that is saved under this name."""
    if path.suffix.lower() not in _RESULT_FORMATS:
        advice = "An analysis can also be a file for each member, such as 'out/{name}'."
        raise InputError(f"{path.name!r} must end in one of {', '.join(_RESULT_FORMATS)}. {advice}")
    return _RESULT_FORMATS[path.suffix.lower()]


def names_members(path: Path) -> bool:
    """GRIB and Zarr are only ever written as the members' own files."""
    return bool(_FIELD.search(str(path))) or Pattern(path).format not in (None, "netcdf")


def shell_order_mended(paths: Sequence[Path]) -> list[int]:
    """Return the paths' positions, with 2 before 10 wherever a wildcard has put 10 before 2.

    Names that differ only in their numbers count as a wildcard's if they are in a shell's order,
    which in some languages ignores punctuation. Any other order is the user's own, and stays.
    """
    names, order = list(map(str, paths)), list[int]()
    for _, alike in groupby(range(len(names)), lambda i: re.sub(r"\d+", "0", names[i])):
        run = list(alike)
        spellings = [names[i] for i in run], [re.sub(r"[\W_]", "", names[i]).lower() for i in run]
        is_shells = any(spelt == sorted(spelt) for spelt in spellings)
        order += sorted(run, key=lambda i: natural_order(names[i])) if is_shells else run
    return order


@dataclass(frozen=True)
class Pattern:
    path: Path

    @property
    def fields(self) -> set[str]:
        return {field for field, _ in _FIELD.findall(str(self.path))}

    @property
    def format(self) -> str | None:
        """The format of members that its suffix stands for."""
        suffix = self.path.suffix.lower()
        return next((name for name, suffixes in MEMBER_FORMATS.items() if suffix in suffixes), None)

    def refuse_unknown_fields(self) -> None:
        if unknown := re.search(r"\{[^{}]*\}", _FIELD.sub("", self.path.name)):
            known = "The fields are {member}, {name} and {folder}."
            raise InputError(f"{unknown[0]!r} in {self.path.name!r} stands for nothing. {known}")

    def _filled(self, source: Path, member: int, count: int) -> Path:
        def value(match: re.Match[str]) -> str:
            field, spec = match.groups()
            if field == "folder" and not source.parent.name:
                detail = f"The folder of {source.name!r} is not known, so {{folder}} has no value."
                raise InputError(detail)
            given = {"member": member, "name": source.name, "folder": source.parent.name}[field]
            try:
                return format(given, spec or (f"0{len(str(count))}d" if field == "member" else ""))
            except ValueError:
                raise InputError(f"{match[0]!r} is no format. Try {{member:03d}}.") from None

        return Path(_FIELD.sub(value, str(self.path)))

    def targets(
        self, sources: Sequence[Path], counts: Sequence[int], firsts: Sequence[int]
    ) -> list[Path]:
        """Return one for each file, or with {member} one for each of its members, from `firsts` on."""
        total, targets = max(map(add, firsts, counts)), []
        for source, count, first in zip(sources, counts, firsts, strict=True):
            members = range(first + 1, first + 1 + (count if "member" in self.fields else 1))
            targets += [self._filled(source, member, total) for member in members]
        if len(set(targets)) < len(targets):
            advice = "Add {folder}, {name} or {member}."
            what = "members" if len(set(firsts)) == len(firsts) else "files"
            raise InputError(f"{str(self.path)!r} gives several {what} one name. {advice}")
        return targets

    def check(self, formats: Sequence[str]) -> None:
        wanted, suffix = self.format, self.path.suffix.lower()
        is_kept = wanted is None or set(formats) == {wanted}
        is_converted = wanted == "netcdf" and "member" in self.fields
        are_members = bool(formats) and set(formats) <= MEMBER_FORMATS.keys()
        if not are_members or suffix in (".json", ".npz", ".csv"):
            raise InputError("Files for the members need NetCDF, GRIB or Zarr in and out.")
        if not (is_kept or is_converted):
            raise InputError(
                f"The members come back as {formats[0]}, which {str(self.path)!r} does not suit. "
                "For NetCDF, name one .nc file, or one with {member}."
            )

    def foreseen(self, sources: Sequence[Path]) -> list[Path]:
        """Return the files that it writes if each source holds one member. More are known only later."""
        if not sources:  # a whole request in one file
            return []
        self.check([format_of(source) for source in sources])
        sources = [source.absolute() for source in sources]
        return self.targets(sources, [1] * len(sources), range(len(sources)))
