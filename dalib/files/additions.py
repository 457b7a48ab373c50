"""What a result's document gains from the request's files."""

from itertools import chain
from typing import Any

import xxhash

from dalib.core.array_request import checksums
from dalib.core.errors import quoted
from dalib.core.report import Notice
from dalib.core.threads import of_files
from dalib.files.contents import Read
from dalib.files.given import Source
from dalib.files.history import assimilated_in, hashes_in, was_marked_by_0_2
from dalib.files.options import FileOptions
from dalib.files.request import FileRequest
from dalib.formats.checksums import checksum_of
from dalib.formats.members.archive import safe_names
from dalib.grids.ensemble import GriddedEnsemble
from dalib.grids.report import understanding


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


def _assimilated(file: Read) -> list[str]:
    return hashes_in(file[0].assimilated) or assimilated_in(file[1])


def _refuse_repeat(
    files: FileRequest, members: list[Read], held: list[list[str]], sums: dict[str, str]
) -> list[Notice]:
    """`held` are the hashes of the observations that each member is the analysis of."""
    if files.hashes is None or not files.hashes.sample:
        return []
    repeats = {own: files.hashes.include_any(own) for own in set(map(tuple, held)) if own}
    for (source, raw), own in zip(members, held, strict=True):
        if repeats.get(tuple(own)) or was_marked_by_0_2(raw, sums):
            message = (
                f"{quoted(source.name)} is already the analysis of these observations, or of some of "
                "them, so they count twice. Check that the model has run."
            )
            return [files.options.refuse("already_assimilated", message)]
    return []


def additions_of(files: FileRequest, sums: dict[str, str]) -> dict[str, Any]:
    """Known once its `as_arrays` was called."""
    members = files.contents.files.get("background", [])
    held = of_files(_assimilated, members)
    additions = {
        "warnings": files.contents.notices
        + [{"code": c, "message": m} for c, m in files.notices.items()]
        + _refuse_repeat(files, members, held, sums),
        "options": files.options.model_dump(mode="json", include=set(FileOptions.model_fields)),
        "checksums": sums,
    }
    if (ensemble := files.ensemble) is None:
        return additions
    coordinates = understanding(ensemble, files.options.interpolation)
    return additions | {
        "assimilated": {
            "before": list(dict.fromkeys(chain.from_iterable(held))),
            "now": files.hashes.sample if files.hashes else [],
        },
        "valid_ranges": ensemble.valid_ranges(),
        "layout": _layout(ensemble, [source for source, _ in members]),
        "coordinates": coordinates | {"localization": files.localized or None},
    }
