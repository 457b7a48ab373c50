"""multipart/form-data, from one file on disk to one file for each part."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from workers.faults import Fault

_MAX_PARTS = 2000
_DISPOSITION, _ASSIMILATED = b"content-disposition", b"assimd-assimilated"


@dataclass(frozen=True)
class Part:
    field: str
    filename: str | None  # as the sender gave it: for messages, never for a path
    path: Path
    assimilated: str  # the header Assimd-Assimilated, in which a client sends a member's receipt


def _malformed(detail: str) -> Fault:
    return Fault(422, "invalid_multipart", f"The multipart body is malformed: {detail}.")


class _Splitter:
    def __init__(self, folder: Path, files: ExitStack) -> None:
        self.parts: list[Part] = []
        self.whole = False
        self._folder, self._files = folder, files
        self._name = self._value = b""
        self._headers: dict[bytes, bytes] = {}
        self._file: IO[bytes]

    def on_header_field(self, data: bytes, start: int, end: int) -> None:
        self._name = (self._name + data[start:end])[:4096]

    def on_header_value(self, data: bytes, start: int, end: int) -> None:
        self._value = (self._value + data[start:end])[:4096]

    def on_header_end(self) -> None:
        if self._name.lower() in (_DISPOSITION, _ASSIMILATED):
            self._headers[self._name.lower()] = self._value
        self._name = self._value = b""

    def on_headers_finished(self) -> None:
        options = parse_options_header(self._headers.get(_DISPOSITION, b""))[1]
        if b"name" not in options or len(self.parts) >= _MAX_PARTS:
            raise _malformed(f"each part needs a name, and there may be {_MAX_PARTS} parts")
        field, filename = options[b"name"], options.get(b"filename")
        path = self._folder / f"part-{len(self.parts)}"
        shown = None if filename is None else filename.decode(errors="replace")[:200]
        assimilated = self._headers.get(_ASSIMILATED, b"").decode(errors="replace")
        self.parts.append(Part(field.decode(errors="replace"), shown, path, assimilated))
        self._file, self._headers = self._files.enter_context(path.open("wb")), {}

    def on_part_data(self, data: bytes, start: int, end: int) -> None:
        self._file.write(memoryview(data)[start:end])

    def on_part_end(self) -> None:
        self._file.close()

    def on_end(self) -> None:
        self.whole = True


def split_parts(body: Path, content_type: str) -> list[Part]:
    """The parts, written beside the body."""
    boundary = parse_options_header(content_type)[1].get(b"boundary")
    if not boundary:
        raise _malformed("its Content-Type names no boundary")
    with ExitStack() as files, body.open("rb") as source:
        splitter = _Splitter(body.parent, files)
        callbacks: Any = {
            name: getattr(splitter, name) for name in dir(splitter) if name[:3] == "on_"
        }
        try:
            parser = MultipartParser(boundary, callbacks)
            while block := source.read(1 << 20):
                parser.write(block)
        except FormParserError as error:
            raise _malformed(str(error)[:100]) from None
    if not splitter.whole:
        raise _malformed("it ends before its closing boundary")
    return splitter.parts
