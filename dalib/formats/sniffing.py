"""What a file is: its format, told by its content, and its checksum."""

import re
from contextlib import suppress
from hashlib import file_digest
from pathlib import Path
from typing import Literal, cast
from zipfile import BadZipFile, ZipFile

import xxhash

from dalib.core.errors import quoted, unreadable
from dalib.formats.members.archive import is_store, root_in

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
_IRIS = "Convert it to NetCDF: iris.save(iris.load(name), 'new.nc')."
_PP = rb"\0\0\x01\0.{256}\0\0\x01\0|\0\x01\0\0.{256}\0\x01\0\0"
_NOT_READ = {
    _PP: ("a Unified Model PP file", _IRIS),
    rb"\0{7}\x14\0{7}[\x01-\x04]": ("a Unified Model fields file or dump", _IRIS),
    rb"\x0e\x03\x13\x01": ("HDF4", "Convert it to NetCDF: h4tonccf_nc4."),
    rb"\xff\xffODA": ("ODB-2", "Convert it: pyodc.read_odb(name, single=True).to_csv('new.csv')."),
    rb"\xd0\xcf\x11\xe0": ("an old (xls) or encrypted Excel workbook", "Save it as xlsx or CSV."),
    rb"ARROW1": ("an Arrow or Feather file", "Write it as Parquet."),
    rb"SQLite format 3\0": ("an SQLite database", "Export its table as CSV."),
    rb"MATLAB \d": ("a MATLAB file", "Write a table with writetable, or arrays with ncwrite."),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", "Unpack it: zstd -d."),
    rb"\x1f\x9d": ("compressed with compress", "Unpack it: gzip -d."),
    rb".{257}ustar": ("a tar archive", "Unpack it, and send the files."),
    rb"II\*\0|MM\0\*": ("a TIFF image", "Convert it to NetCDF: gdal_translate -of netCDF."),
    rb"\0\0\x27\x0a": ("a shapefile", "Convert it to CSV: ogr2ogr -f CSV -lco GEOMETRY=AS_XY."),
    rb"\x80[\x02-\x05]": ("a Python pickle", "Write it as Parquet, CSV or NetCDF."),
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": (
        "HTML or XML",
        "Save its table as CSV.",
    ),
    rb"%PDF-": ("a PDF document", "Send its table as CSV."),
}
# calamine opens xls, xlsb and ods, but gives their errors as empty cells and 65 % as 0.65.
_OTHER_WORKBOOKS = {
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "content.xml": "an OpenDocument file (ods)",
    "Index/Document.iwa": "a document of Apple's Numbers",
}
_OF_TABLES = ("text", "xlsx", "parquet", "bufr", "obs_seq", "compressed", "binary")
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def decode(data: bytes) -> tuple[str, str]:
    """Return the text and the name of its encoding."""
    import chardet

    guess = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    encoding = guess["encoding"] or "utf-8"
    return data.decode(encoding, "replace"), encoding


def is_text(head: bytes) -> bool:
    text = decode(head[:4096])[0].rstrip("\x1a\0")
    return not head or len(re.findall(r"[\x00-\x08\x0e-\x1f]", text)) < len(text) / 50


def starts_as_npz(head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04") and b".npy" in head[:300]  # the name of the first entry


def _zipped(path: Path, head: bytes, name: str) -> str:
    if starts_as_npz(head):
        return "npz"
    with suppress(BadZipFile, NotImplementedError, UnicodeError), ZipFile(path) as zipped:
        names = zipped.namelist()
        if root_in(zipped) is not None:
            return "zarr"
        if "xl/workbook.xml" in names:
            return "xlsx"
        for entry, what in _OTHER_WORKBOOKS.items():
            if entry in names:
                raise unreadable(f"{name} is {what}, which is not read. Save it as xlsx or CSV.")
    return "npz"


def content_of(path: Path, name: str | None = None) -> str:
    """A file's format, or for a table the kind of table. `name` stands for it in messages."""
    name = quoted(name or path.name)
    if path.is_dir():
        if not is_store(path):
            raise unreadable(f"{name} is a folder, and not a Zarr store.")
        return "zarr"
    with path.open("rb") as file:
        head = file.read(4096)
    for signature, content in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return _zipped(path, head, name) if content == "zip" else content
    for signature, (what, advice) in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise unreadable(f"{name} is {what}, which is not read. {advice}")
    if decode(head)[0].lstrip().startswith(("{", "[")):
        return "json"
    return "text" if is_text(head) else "binary"


def format_of(path: Path, name: str | None = None) -> Format:
    """A file's format. One that is known and not read is refused, with advice."""
    content = content_of(path, name)
    return cast(Format, "table" if content in _OF_TABLES else content)


def checksum_of(path: Path, preamble: bytes = b"") -> str:
    digest, is_folder = xxhash.xxh3_128(preamble), path.is_dir()
    for part in sorted(filter(Path.is_file, path.rglob("*"))) if is_folder else [path]:
        if is_folder:
            digest.update(bytes(part.relative_to(path)))
        with part.open("rb") as file:
            file_digest(file, lambda: digest)
    return digest.hexdigest()
