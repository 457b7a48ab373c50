"""A multipart/form-data body, split into one file for each part."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from workers.faults import Fault

_MAX_PARTS = 2000


@dataclass(frozen=True)
class FormPart:
    field: str
    filename: str | None  # as the sender gave it: for messages, never for a path
    path: Path
    assimilated: str  # the header Assimd-Assimilated, in which a client sends a member's receipt


def _malformed(detail: str) -> Fault:
    return Fault(422, "invalid_multipart", f"The multipart body is malformed: {detail}.")


class _Form:
    """Callbacks for python-multipart's parser, which write each part to a file of its own.

    The ready-made forms of that library and of Starlette hold a part in memory if it has no file
    name. The former also drops a part's headers, and the latter keeps its files in TMPDIR.
    """

    def __init__(self, folder: Path, files: ExitStack) -> None:
        self.parts: list[FormPart] = []
        self.is_whole = False
        self._folder, self._files = folder, files
        self._name = self._value = ""
        self._headers: dict[str, str] = {}
        self._file: IO[bytes]

    def on_header_field(self, data: bytes, start: int, end: int) -> None:
        self._name += data[start:end].decode("latin-1").lower()

    def on_header_value(self, data: bytes, start: int, end: int) -> None:
        self._value += data[start:end].decode("latin-1")

    def on_header_end(self) -> None:
        self._headers[self._name] = self._value
        self._name = self._value = ""

    def on_headers_finished(self) -> None:
        options = parse_options_header(self._headers.get("content-disposition"))[1]
        if b"name" not in options or len(self.parts) >= _MAX_PARTS:
            raise _malformed(f"each part needs a name, and there may be {_MAX_PARTS} parts")
        name, filename = options[b"name"].decode(errors="replace"), options.get(b"filename")
        path = self._folder / f"part-{len(self.parts)}"
        shown = None if filename is None else filename.decode(errors="replace")[:200]
        self.parts.append(FormPart(name, shown, path, self._headers.get("assimd-assimilated", "")))
        self._file, self._headers = self._files.enter_context(path.open("wb")), {}

    def on_part_data(self, data: bytes, start: int, end: int) -> None:
        self._file.write(memoryview(data)[start:end])

    def on_part_end(self) -> None:
        self._file.close()

    def on_end(self) -> None:
        self.is_whole = True


def is_form(content_type: str) -> bool:
    return content_type.lower().startswith("multipart/form-data")


def split_form(body: Path, content_type: str) -> list[FormPart]:
    """Write the parts beside the body, and return them."""
    if not (boundary := parse_options_header(content_type)[1].get(b"boundary")):
        raise _malformed("its Content-Type names no boundary")
    with ExitStack() as files, body.open("rb") as source:
        form = _Form(body.parent, files)
        callbacks: Any = {name: getattr(form, name) for name in dir(form) if name[:3] == "on_"}
        try:
            parser = MultipartParser(boundary, callbacks)
            while block := source.read(1 << 20):
                parser.write(block)
        except FormParserError as error:
            raise _malformed(str(error)[:100]) from None
    if not form.is_whole:
        raise _malformed("it ends before its closing boundary")
    return form.parts
