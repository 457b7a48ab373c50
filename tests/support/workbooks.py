"""Small workbooks, written from CSV texts."""

import csv
import io
import zipfile
from contextlib import suppress

import openpyxl


def cells(text):
    """The rows of a CSV text, with numbers as numbers and None for an empty cell."""

    def typed(cell):
        with suppress(ValueError):
            return float(cell)
        return cell or None

    return [list(map(typed, row)) for row in csv.reader(io.StringIO(text))]


def workbook(sheets, edit=None):
    """The bytes of a workbook. `sheets` has CSV texts by name, and `edit` is given the book."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells(text):
            sheet.append(row)
    if edit:
        edit(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


def replaced(content, old, new):
    """A workbook with some of its XML replaced."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(file, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()
