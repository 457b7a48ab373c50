"""From an uploaded body to a drafted dataset."""

import re
from pathlib import Path
from typing import Any

from dalib import InputError
from dalib.core.errors import quoted
from dalib.formats import npz
from dalib.formats.checksums import checksum_of
from dalib.formats.sniffing import format_of
from workers.faults import Fault
from workers.multipart import split_parts
from workers.room import Room
from workers.store.bundle import Bundle, size_of
from workers.store.datasets import CONTENT

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")


def unpack_dataset(
    body: Path, content_type: str, wants_fingerprint: bool, draft: Path, room: Room
) -> tuple[Path, dict[str, Any]]:
    """Fill the draft. Returns it, and the dataset's format, label, arrays, bytes and fingerprint."""
    bundle, label = Bundle(draft), None
    if content_type.lower().startswith("multipart/form-data"):
        parts = split_parts(body, content_type)
        if len(parts) != 1:
            raise InputError(f"A dataset is one file, but the form has {len(parts)} parts.")
        body, label = parts[0].path, parts[0].filename

    def target(name: str) -> Path:
        if not _NAME.fullmatch(name) or bundle.path(name).exists():
            raise InputError(
                f"The array name {quoted(name)} is used twice, or is not made of letters, digits and _ . -"
            )
        return bundle.path(name)

    found = format_of(body, label or "the body")
    if found == "npz":
        npz.unpack(body, "The dataset", target, room.settings.limits, room.take)
    elif found == "npy":
        npz.check_npy(body, "The dataset")
        body.rename(target("array"))
    elif found == "json" or not body.stat().st_size:
        raise Fault(
            415,
            "unsupported_media_type",
            "A dataset is an npz, npy, NetCDF, GRIB, zipped Zarr, CSV or obs_seq file.",
        )
    else:
        body.rename(draft / CONTENT)
    arrays = {name: {"shape": a.shape, "dtype": a.dtype.name} for name, a in bundle.arrays.items()}
    about = {"format": found, "label": label, "arrays": arrays, "bytes": size_of(draft)}
    return draft, about | {"fingerprint": checksum_of(draft) if wants_fingerprint else None}
