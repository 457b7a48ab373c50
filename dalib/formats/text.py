"""Bytes to text, as editors and spreadsheets save it."""

import codecs

from dalib.formats.limits import unreadable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(data: bytes) -> str:
    """The Unicode encoding that the first bytes show."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero bytes beside Latin letters.
    head = data[:256]
    if head[1::2].count(0) > len(head) // 4 > head[::2].count(0):
        return "utf-16-le"
    if head[::2].count(0) > len(head) // 4 > head[1::2].count(0):
        return "utf-16-be"
    return "utf-8"


def decode(data: bytes, name: str) -> tuple[str, bool]:
    """The text, and whether its code page was guessed.

    Numbers and the names of options read the same in every Windows code page, so a wrong guess can
    only misspell a label.
    """
    encoding = encoding_of(data)
    try:
        return data.decode(encoding).lstrip("\ufeff"), False
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise unreadable(
                f"{name} starts as {encoding} but breaks at byte {error.start}."
            ) from None
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True
