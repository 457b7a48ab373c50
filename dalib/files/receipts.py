"""What an analysis in place leaves beside its members, so that the same command can be run again.

`.NAME.assimd-cycle` holds a JSON list: a checksum of the request, those of the files that it wrote,
and the hashes of `history.py`. It lies beside the first member, and beside each one in GRIB, which
has no history of its own.
"""

import json
import pickle
import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from dalib.core.machine import of_files
from dalib.files.publishing.disk import copy_permissions
from dalib.files.publishing.journal import beside
from dalib.files.publishing.publisher import Publication
from dalib.formats.sniffing import checksum_of, format_of


class _Receipt(NamedTuple):
    request: str
    checksums: list[str]
    assimilated: str = ""


def _read(member: Path) -> _Receipt | None:
    with suppress(OSError, ValueError, TypeError):
        if (path := beside(member.resolve(), "cycle")).is_file():
            request, checksums, *rest = json.loads(path.read_bytes())
            return _Receipt(str(request), list(map(str, checksums)), *map(str, rest))
    return None


def _plain(value: Any) -> Any:
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    if isinstance(value, Path):
        return str(value)
    if callable(value) or isinstance(value, Iterator):
        return secrets.token_hex()  # nothing shows that it gives what it gave before
    return xxhash.xxh3_128_hexdigest(pickle.dumps(value))


def fingerprint(files: Sequence[tuple[str, Path]], *settings: object) -> str:
    """Return a checksum of a request's files, with their roles, and settings: all but the members."""
    others = [(role, checksum_of(path)) for role, path in files if role != "background"]
    return xxhash.xxh3_128_hexdigest(json.dumps([others, *settings], default=_plain).encode())


def are_analysis_of(members: Sequence[Path], request: str) -> bool:
    """Whether the files are just as this request left them."""
    stated = [sorted(r.checksums) for r in map(_read, members) if r and r.request == request]
    return bool(stated) and sorted(of_files(checksum_of, members)) in stated


def assimilated_by_receipt(member: Path) -> str:
    """The hashes of the observations that a file is the analysis of, or none if it has changed."""
    receipt = _read(member)
    return receipt.assimilated if receipt and checksum_of(member) in receipt.checksums else ""


def add_receipts(
    publication: Publication, drafts: Sequence[Path], request: str, hashes: Sequence[str]
) -> None:
    """`drafts` are those of the publication's members, and have been written."""
    checksums, members = of_files(checksum_of, drafts), publication.members
    stated = {m: [c] for m, c in zip(members, checksums, strict=True) if format_of(m) == "grib"}
    stated[members[0]] = checksums
    receipts = publication.drafts([beside(member, "cycle") for member in stated])
    for receipt, (member, sums) in zip(receipts, stated.items(), strict=True):
        receipt.write_text(json.dumps([request, sums, ",".join(hashes)]))
        if member.is_file():
            copy_permissions(member, receipt)
