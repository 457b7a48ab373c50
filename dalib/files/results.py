"""A result in this process, and the files that can be made of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dalib.core.result import Record, View
from dalib.files.patterns import result_format_of
from dalib.formats.json import write_json
from dalib.formats.npz import write_npz

if TYPE_CHECKING:  # xarray and matplotlib are slow to load, and plain arrays need neither
    from dalib.files.contents import Contents
    from dalib.plots.names import Plot

_MOST_HASHES = 48  # where several analyses follow each other with no forecast between


@dataclass(frozen=True)
class LocalResult:
    """A result whose methods write to drafts. A subclass adds the formats and plots of its kind."""

    record: Record

    def summary(self) -> dict[str, Any]:
        return self.record.document

    def save(self, path: Path, format: str | None = None) -> None:
        result_format = format or result_format_of(path)
        if result_format not in ("json", "npz"):
            self._write(result_format, path)
            return
        arrays = {name: np.asarray(values) for name, values in sorted(self.record.arrays.items())}
        with path.open("wb") as file:
            if result_format == "npz":
                write_npz(file, arrays, self.record.document)
            else:
                file.writelines(write_json(arrays, self.record.document))

    def write_members(self, paths: Sequence[Path], increments: bool = False) -> None:
        raise NotImplementedError

    def plots(self) -> list[str]:
        return list(self._plots())

    def plot(self, name: str, extension: str) -> bytes:
        return self._plots()[name].image(self.record, extension)

    def _write(self, result_format: str, target: Path) -> None:
        raise NotImplementedError

    def _plots(self) -> dict[str, "Plot"]:
        raise NotImplementedError


@dataclass(frozen=True)
class LocalAnalysis(LocalResult):
    contents: "Contents | None" = None  # the request's files
    columns: Mapping[str, Any] = field(default_factory=dict)  # its tables' cells, by header

    def write_members(self, paths: Sequence[Path], increments: bool = False) -> None:
        from dalib.files.outputs import write_members

        write_members(self.record, self.contents, paths, increments)

    def _write(self, result_format: str, target: Path) -> None:
        from dalib.files.feedback import FEEDBACK_WRITERS
        from dalib.files.outputs import WRITERS

        if result_format in WRITERS:
            WRITERS[result_format](self.record, self.contents, target)
        else:
            FEEDBACK_WRITERS[result_format](self.record, self.columns, target)

    def _plots(self) -> dict[str, "Plot"]:
        from dalib.plots.names import analysis_plots

        return analysis_plots(self.record)


@dataclass
class Metadata:
    """What a result gains from its request beside the filter's work.

    `document` is plain JSON. It has `warnings` and `provenance`, and for member files their `layout`
    and the hashes of what they have `assimilated`, before and now.
    """

    document: dict[str, Any]
    arrays: Mapping[str, Any] = field(default_factory=dict)
    view: View | None = None
    contents: "Contents | None" = None
    columns: Mapping[str, Any] = field(default_factory=dict)

    def assimilated(self, uses_any: bool) -> list[str]:
        """Return the hashes for the members' history, after an analysis that uses observations or none."""
        hashes = self.document["assimilated"]
        return list(dict.fromkeys(hashes["now"] * uses_any + hashes["before"]))[:_MOST_HASHES]

    def result(self, record: Record) -> LocalAnalysis:
        """Return the whole result, once the files are known not to have changed meanwhile."""
        if self.contents is not None:
            self.contents.refuse_changed()
        diagnostics, provenance = record.document["diagnostics"], record.document["provenance"]
        diagnostics["warnings"] += self.document["warnings"]
        provenance |= self.document["provenance"]
        if "assimilated" in self.document:
            provenance["assimilated"] = self.assimilated(diagnostics["n_obs_used"] > 0)
        if "layout" in self.document:
            record.document["layout"] = self.document["layout"]
        record = replace(record, inputs=self.arrays, view=self.view)
        return LocalAnalysis(record, self.contents, self.columns)
