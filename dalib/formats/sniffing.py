"""Tell a file's format by its content."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Literal, cast

from dalib.core.errors import quoted
from dalib.formats.limits import unreadable
from dalib.formats.members.zarr_store import is_store, root_in
from dalib.formats.text import encoding_of

Format = Literal["npy", "npz", "netcdf", "grib", "zarr", "json", "table"]

_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04|PK\x05\x06": "zip",
    rb"CDF[\x01\x02\x05]|\x89HDF\r\n\x1a\n": "netcdf",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\x1f\x8b|BZh[1-9]1AY&SY|\xfd7zXZ\0": "compressed",
    rb"(\x0c\0\0\0|\0\0\0\x0c)obs_sequence": "obs_seq",
    # A bulletin's heading may come first.
    rb".{0,256}?GRIB...[\x01\x02]": "grib",
    rb".{0,256}?BUFR...[\x02-\x04]": "bufr",
}
_WITH_IRIS = "Convert it to NetCDF: iris.save(iris.load(name), 'new.nc')."
_NOT_READ = {
    rb"\0\0\x01\0.{256}\0\0\x01\0|\0\x01\0\0.{256}\0\x01\0\0": (
        "a Unified Model PP file",
        _WITH_IRIS,
    ),
    rb"\0{7}\x14\0{7}[\x01-\x04]": ("a Unified Model fields file or dump", _WITH_IRIS),
    rb"\x0e\x03\x13\x01": ("HDF4", "Convert it to NetCDF: h4tonccf_nc4."),
    rb"\xff\xffODA": (
        "ODB-2",
        "Convert it to CSV: pyodc.read_odb(name, single=True).to_csv('new.csv').",
    ),
    rb"\xd0\xcf\x11\xe0": (
        "an old Excel workbook (xls), or an encrypted one",
        "Save it as xlsx or CSV.",
    ),
    rb"ARROW1": ("an Arrow or Feather file", "Write it as Parquet."),
    rb"SQLite format 3\0": ("an SQLite database", "Export its table as CSV."),
    rb"MATLAB \d": ("a MATLAB file", "Write a table with writetable, or arrays with ncwrite."),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", "Unpack it: zstd -d."),
    rb"\x1f\x9d": ("compressed with compress", "Unpack it: gzip -d."),
    rb".{257}ustar": ("a tar archive", "Unpack it, and send the files."),
    rb"II\*\0|MM\0\*": ("a TIFF image", "Convert it to NetCDF: gdal_translate -of netCDF."),
    rb"\0\0\x27\x0a": ("a shapefile", "Convert it to CSV: ogr2ogr -f CSV -lco GEOMETRY=AS_XY."),
    rb"\x80[\x02-\x05]": ("a Python pickle", "Write it as Parquet, CSV or NetCDF."),
    rb"%PDF-": ("a PDF document", "Send its table as CSV."),
}
_OF_TABLES = ("text", "xlsx", "parquet", "bufr", "obs_seq", "compressed", "binary")


def is_text(head: bytes) -> bool:
    text = head[:4096].decode(encoding_of(head), errors="ignore").rstrip("\x1a\0")
    return len(re.findall(r"[\x00-\x08\x0e-\x1f]", text)) <= len(text) / 50


def starts_as_npz(head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04") and b".npy" in head[:300]  # the name of the first entry


def _zipped(path: Path, head: bytes, name: str) -> str:
    if starts_as_npz(head):
        return "npz"
    with (
        suppress(zipfile.BadZipFile, NotImplementedError, UnicodeError),
        zipfile.ZipFile(path) as zipped,
    ):
        names = zipped.namelist()
        if root_in(zipped) is not None:
            return "zarr"
        if "xl/workbook.xml" in names:
            return "xlsx"
        if {"xl/workbook.bin", "content.xml"} & set(names):
            raise unreadable(
                f"{name} is an xlsb or OpenDocument file, which is not read. Save it as xlsx."
            )
    return "npz"


def content_of(path: Path, name: str | None = None) -> str:
    """As `format_of`, but for a table it says which kind."""
    name = quoted(name or path.name)
    if path.is_dir():
        if not is_store(path):
            raise unreadable(f"{name} is a folder, and not a Zarr store.")
        return "zarr"
    with path.open("rb") as file:
        head = file.read(4096)
    for signature, found in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return _zipped(path, head, name) if found == "zip" else found
    for signature, (what, advice) in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise unreadable(f"{name} is {what}, which is not read. {advice}")
    text = head.decode(encoding_of(head), errors="ignore").lstrip("\ufeff \t\r\n")
    return "json" if text.startswith(("{", "[")) else "text" if is_text(head) else "binary"


def format_of(path: Path, name: str | None = None) -> Format:
    """Refuses, by `name`, one that is known and not read."""
    content = content_of(path, name)
    return cast(Format, "table" if content in _OF_TABLES else content)
