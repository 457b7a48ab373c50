"""The library's exceptions, and parts of their messages."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


class DalibError(Exception):
    """The base of all errors.

    `detail` says what was given, what is needed and how to mend it. `field` names the array or
    option at fault, if there is one. `code` is a stable word for programs to test.
    """

    code = "error"

    def __init__(self, detail: str, *, field: str | None = None, code: str | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        self.field = field
        self.code = code or self.code


class InputError(DalibError, ValueError):
    """An array or option cannot be used as given."""

    code = "invalid_input"

    def about(self, place: str) -> "InputError":
        """The same error, with a file or an option named before its message."""
        return type(self)(f"{place}: {self.detail}", field=self.field, code=self.code)

    def renamed(self, old: str, new: str) -> "InputError":
        """The same error, for an array that was read in the place of another."""
        field = new if self.field == old else self.field
        return type(self)(re.sub(rf"\b{old}\b", new, self.detail), field=field, code=self.code)

    def within(self, option: str) -> "InputError":
        """The same error, for an option that is nested in another."""
        error = self.about(option)
        error.field = f"{option}.{self.field}" if self.field else option
        return error


class UnsupportedError(InputError):
    """Each part of the request is valid, but their combination has no meaning."""

    code = "unsupported_combination"


class TooLarge(InputError):
    """A file or a text is over the limit that `code` names."""


class NumericalError(DalibError, ArithmeticError):
    """The arithmetic gave no trustworthy answer."""

    code = "numerical_failure"


def quoted(value: object, width: int = 60) -> str:
    """A caller's value as it may stand in a message: escaped and short."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """A message for a name that is not known, with the nearest one that is."""
    names = {known_name.lower(): known_name for known_name in known}
    typed = str(name)[:100].lower()
    nearest = get_close_matches(typed, names, n=3, cutoff=0.5)
    nearest.sort(key=lambda other: sorted(other) != sorted(typed))  # swapped letters come first
    if nearest:
        return f"Unknown {what} {quoted(name)}. Did you mean {names[nearest[0]]!r}?"
    return f"Unknown {what} {quoted(name)}. Known: {', '.join(names.values()) or 'none'}."


def unreadable(detail: str, field: str | None = None) -> InputError:
    return InputError(detail, field=field, code="unreadable_file")


def refers_outside(name: str, part: str, how: str) -> InputError:
    detail = f"{name} refers to other files or places: {quoted(part)} is {how}."
    return InputError(f"{detail} Send one self-contained file.", code="external_reference")
