"""Tell a file's format by its content."""

from pathlib import Path
from typing import Literal

from dalib.formats.text import encoding_of

Format = Literal["npy", "npz", "netcdf", "json", "table"]

_SIGNATURES: dict[bytes, Format] = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF\r\n\x1a\n": "netcdf",
}


def format_of(path: Path) -> Format:
    with path.open("rb") as file:
        head = file.read(4096)
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    text = head.decode(encoding_of(head), errors="ignore").lstrip("\ufeff \t\r\n")
    return "json" if text.startswith(("{", "[")) else "table"
