"""What a result's document gains from the request's files."""

from typing import Any

import xxhash

from dalib.core.array_request import checksums
from dalib.core.threads import of_files
from dalib.files.given import Source
from dalib.files.history import has_assimilated
from dalib.files.options import FileOptions
from dalib.files.request import FileRequest
from dalib.formats.checksums import checksum_of
from dalib.formats.members.archive import safe_names
from dalib.grids.ensemble import GriddedEnsemble
from dalib.grids.report import understanding

_TWICE = (
    "By their history, the members are an analysis of these same observations, which have now "
    "counted twice."
)


def _checksum(source: Source) -> str:
    if source.path is not None:
        return checksum_of(source.path)
    if source.format == "table":
        return xxhash.xxh3_128_hexdigest(source.content)
    variables = source.content.variables.items()
    numbers = {str(name): v.values for name, v in variables if v.dtype.kind in "fiubMm"}
    return xxhash.xxh3_128_hexdigest(repr(checksums(numbers)).encode())


def checksums_of(sources: list[Source]) -> dict[str, str]:
    """For a thread beside the one that reads them."""
    named: dict[str, Source] = {}
    for role in dict.fromkeys(source.field for source in sources):
        own = [source for source in sources if source.field == role]
        named |= {
            f"{role}: {name}": s
            for name, s in zip(safe_names(s.name for s in own), own, strict=True)
        }
    return dict(zip(named, of_files(_checksum, list(named.values()), spare=1), strict=True))


def _layout(ensemble: GriddedEnsemble, sources: list[Source]) -> dict[str, Any]:
    shown, names = ("name", "dims", "shape", "start", "units"), safe_names(s.name for s in sources)
    return {
        "member_dim": ensemble.member_dim,
        "variables": [{key: getattr(field, key) for key in shown} for field in ensemble.fields],
        "files": [
            {"name": name, "format": source.format, "members": count}
            for name, source, count in zip(names, sources, ensemble.joined.counts, strict=True)
        ],
    }


def additions_of(files: FileRequest, sums: dict[str, str]) -> dict[str, Any]:
    """Known once its `as_arrays` was called."""
    members = files.contents.files.get("background", [])
    notices = dict(files.notices)
    if any(has_assimilated(raw, sums) for _, raw in members):
        notices["already_assimilated"] = _TWICE
    additions = {
        "warnings": files.contents.notices
        + [{"code": c, "message": m} for c, m in notices.items()],
        "options": files.options.model_dump(mode="json", include=set(FileOptions.model_fields)),
        "checksums": sums,
    }
    if (ensemble := files.ensemble) is None:
        return additions
    coordinates = understanding(ensemble, files.options.interpolation)
    return additions | {
        "valid_ranges": ensemble.valid_ranges(),
        "layout": _layout(ensemble, [source for source, _ in members]),
        "coordinates": coordinates | {"localization": files.localized or None},
    }
