"""Names for the members' files, from a pattern such as `out/{folder}/{name}`."""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from assimd import InvalidRequest
from dalib.formats.members import MEMBER_FORMATS
from dalib.formats.sniffing import format_of

_FIELD = re.compile(r"\{(member|name|folder)(?::([^{}]*))?\}")
_WHOLE_RESULTS = (".json", ".npz", ".csv")


def format_by_name(path: Path) -> str | None:
    return next((key for key, ends in MEMBER_FORMATS.items() if path.suffix.lower() in ends), None)


def names_members(path: Path) -> bool:
    """GRIB and Zarr are only ever written as the members' own files."""
    return bool(_FIELD.search(str(path))) or format_by_name(path) not in (None, "netcdf")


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
        """The files that it may write, before it is known how many members there are."""
        if not sources:  # a whole request in one file
            return []
        self.check([format_of(source) for source in sources])
        sources = [source.absolute() for source in sources]
        targets = self.targets(sources, [1] * len(sources))
        if "member" not in self.fields or len(sources) > 1:
            return targets
        unnumbered = Pattern(Path(re.sub(r"\{member(:[^{}]*)?\}", "\0", str(self.path))))
        wild = glob.escape(str(unnumbered._filled(sources[0], 1, 1))).replace("\0", "[0-9]*")
        return [*targets, *map(Path, glob.glob(wild))]  # noqa: PTH207
