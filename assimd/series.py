"""A handle on a series at a server."""

import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

from assimd.connection import Connection
from assimd.errors import InvalidRequest
from assimd.job import saved_as


def table_format(path: Path) -> str:
    if path.suffix.lower() not in (".csv", ".json"):
        raise InvalidRequest(f"{path.name!r} must end in .csv or .json.")
    return path.suffix.lower()[1:]


class Series:
    """Made by a Client. Its methods raise the errors of `assimd.errors`."""

    def __init__(self, connection: Connection, name: str) -> None:
        if not name.strip(".") or "/" in name:
            raise InvalidRequest(f"{name!r} cannot be the name of a series.")
        self.name, self._connection = name, connection
        self._path = f"/v1/series/{quote(name, safe='')}"

    def __repr__(self) -> str:
        return f"Series({self.name!r})"

    def info(self, last: int | None = None) -> dict[str, Any]:
        """Its `warnings`, and its `cycles` in order of time: all, or the last few."""
        return self._connection.request("GET", self._path, params={"last": last}).json()

    def save(self, path: str | os.PathLike[str]) -> None:
        """As .json, or as .csv with a row for each cycle, variable and level."""
        params = {"format": table_format(Path(path))}
        with saved_as(Path(path)) as file:
            self._connection.request("GET", self._path, file, params=params)

    def plots(self) -> list[str]:
        return self._connection.request("GET", f"{self._path}/plots").json()

    def plot(self, name: str, extension: str = "png") -> bytes:
        path = f"{self._path}/plots/{quote(f'{name}.{extension}', safe='')}"
        return self._connection.request("GET", path).content

    def delete(self) -> None:
        self._connection.request("DELETE", self._path, repeat=False)
