"""Names for the members' files, from a pattern such as `out/{folder}/{name}`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from assimd import InvalidRequest
from dalib.formats.members import MEMBER_FORMATS
from dalib.formats.members.archive import natural_order
from dalib.formats.sniffing import format_of

_FIELD = re.compile(r"\{(member|name|folder)(?::([^{}]*))?\}")
_WHOLE_RESULTS = (".json", ".npz", ".csv")


def format_by_name(path: Path) -> str | None:
    return next((key for key, ends in MEMBER_FORMATS.items() if path.suffix.lower() in ends), None)


def names_members(path: Path) -> bool:
    """GRIB and Zarr are only ever written as the members' own files."""
    return bool(_FIELD.search(str(path))) or format_by_name(path) not in (None, "netcdf")


def shell_order_mended(paths: Sequence[Path]) -> list[int]:
    """Their positions, with 2 before 10 wherever a wildcard has put 10 before 2.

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

    def _filled(self, source: Path, member: int, count: int) -> Path:
        def value(match: re.Match[str]) -> str:
            field, spec = match.groups()
            if field == "folder" and not source.parent.name:
                raise InvalidRequest(
                    f"The folder of {source.name!r} is not known, so {{folder}} has no value."
                )
            given = {"member": member, "name": source.name, "folder": source.parent.name}[field]
            try:
                return format(given, spec or (f"0{len(str(count))}d" if field == "member" else ""))
            except ValueError:
                raise InvalidRequest(f"{match[0]!r} is no format. Try {{member:03d}}.") from None

        return Path(_FIELD.sub(value, str(self.path)))

    def targets(self, sources: Sequence[Path], counts: Sequence[int]) -> list[Path]:
        """One for each file, or with {member} one for each of the members that the files hold."""
        if "member" in self.fields:
            sources = [
                source for source, count in zip(sources, counts, strict=True) for _ in range(count)
            ]
        targets = [self._filled(source, i, len(sources)) for i, source in enumerate(sources, 1)]
        if len(set(targets)) < len(targets):
            raise InvalidRequest(
                f"{str(self.path)!r} gives several members one name. Add {{folder}}, {{name}} or {{member}}."
            )
        return targets

    def check(self, formats: Sequence[str]) -> None:
        wanted, suffix = format_by_name(self.path), self.path.suffix.lower()
        is_kept = wanted is None or set(formats) == {wanted}
        is_converted = wanted == "netcdf" and "member" in self.fields
        if not formats or set(formats) - MEMBER_FORMATS.keys() or suffix in _WHOLE_RESULTS:
            raise InvalidRequest("Files for the members need NetCDF, GRIB or Zarr in and out.")
        if not (is_kept or is_converted):
            raise InvalidRequest(
                f"The members come back as {formats[0]}, which {str(self.path)!r} does not suit. "
                "For NetCDF, name one .nc file, or one with {member}."
            )

    def foreseen(self, sources: Sequence[Path]) -> list[Path]:
        """The files that it writes if each source holds one member. More are known only later."""
        if not sources:  # a whole request in one file
            return []
        self.check([format_of(source) for source in sources])
        sources = [source.absolute() for source in sources]
        return self.targets(sources, [1] * len(sources))
