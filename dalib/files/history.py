"""How a file is known to be the analysis of some observations, so that they do not count twice.

An analysis adds a line to the `history` of each member, with the hashes of a few observations and a
checksum of the file's values. Once a model has changed the values, the line no longer holds.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xxhash

from dalib.core import mapped
from dalib.core.types import Array
from dalib.formats.raw import RawFile, block_of
from dalib.observations.table import LOCATIONS, Observations
from dalib.version import __version__

_MARK = re.compile(r" of observations ([0-9a-f,]+) to values ([0-9a-f]{16})")
_PERTURBED = re.compile(r": perturbed with seed .* with values ([0-9a-f]{16})")
_HASH = re.compile(r"[0-9a-f]{12}")
_PER_GROUP, _PER_ANALYSIS = 3, 12  # hashes


def _mixed(bits: Array) -> Array:
    """The finalizer of SplitMix64 (Steele et al., 2014), which maps 0 to 0."""
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31


class ObservationHashes:
    """A hash of each observation's variable, value, location and time, however they are spelt.

    `arrays` are those of the request, and `lengths` are the rows of each of its tables.
    """

    def __init__(
        self, observations: Observations, arrays: Mapping[str, Any], lengths: Sequence[int]
    ) -> None:
        names = [xxhash.xxh3_64_intdigest(n.encode(errors="replace")) for n in observations.names]
        hashes = np.array([*names, 0], np.uint64)[observations.variable]
        index = np.ravel(arrays.get("obs_index", ()))  # one of another shape is refused later
        index = index if len(index) == len(observations) else observations.index
        columns = {"value": observations.value, "index": index}
        columns |= observations.location
        for salt, role in enumerate(("value", "index", *LOCATIONS), 1):
            if not (is_known := ~np.isnan(column := columns[role])).any():
                continue
            # Rounded, so that other units and another format give the same bits.
            with np.errstate(over="ignore"):
                column = column.astype(np.float32) if role not in ("time", "index") else column
            column = np.rint(60 * column) if role == "time" else column
            bits = (column.astype(np.float64) + 0.0).view(np.uint64)
            hashes += is_known * _mixed(_mixed(bits) + np.uint64(salt))
        self._hashes, self._variable = _mixed(hashes) >> 16, observations.variable
        self._is_offered = observations.is_open & ~observations.evaluate_only
        self._starts = np.cumsum(lengths[:-1], dtype=np.int64)  # of the tables after the first

    @cached_property
    def sample(self) -> list[str]:
        """The least few of each table and variable. Any set that holds most of these has one."""
        groups = []
        columns = self._hashes, self._variable, self._is_offered
        by_table = (np.split(column, self._starts) for column in columns)
        for hashes, variable, is_offered in zip(*by_table, strict=True):
            for code in np.unique(variable[is_offered]):
                groups.append(np.sort(hashes[is_offered & (variable == code)])[:_PER_GROUP])
        ranked = sorted((rank, int(value)) for group in groups for rank, value in enumerate(group))
        return [f"{value:012x}" for _, value in ranked[:_PER_ANALYSIS]]

    def include_any(self, sample: Sequence[str]) -> bool:
        wanted = np.array([int(text, 16) for text in sample], np.uint64)
        return bool(np.isin(self._hashes[self._is_offered], wanted).any())


def hashes_in(text: str) -> list[str]:
    return _HASH.findall(text)


def _values_checksum(raw: RawFile) -> str:
    digest = xxhash.xxh3_64()
    for _, variable in sorted(raw.variables.items()):
        if variable.dtype.kind in "fiub":
            for index in mapped.block_indices(variable.shape):
                digest.update(mapped.bytes_of(block_of(variable.data, index)))
    return digest.hexdigest()


def _lines(raw: RawFile) -> list[str]:
    history = raw.attrs.get("history", "")
    return list(map(str, history)) if isinstance(history, list) else str(history).splitlines()


def assimilated_in(raw: RawFile) -> list[str]:
    """The hashes in the file's history, of the analysis that gave it its present values."""
    marks = {values: hashes for line in _lines(raw) for hashes, values in _MARK.findall(line)}
    return hashes_in(marks.get(_values_checksum(raw), "")) if marks else []


def _was_marked_by_0_2(raw: RawFile, checksums: Mapping[str, str]) -> bool:
    """Files that version 0.2 analysed end their history with a checksum of the observations' files."""
    sums = sorted(value for key, value in checksums.items() if key.startswith("observations: "))
    mark = f" of observations {xxhash.xxh3_64_hexdigest(''.join(sums).encode())}"
    return any(line.endswith(mark) for line in _lines(raw)[-1:])


def repeated_member(
    hashes: ObservationHashes,
    members: Sequence[RawFile],
    held: list[list[str]],
    sums: Mapping[str, str],
) -> int | None:
    """Return the first file that is the analysis of these observations. `held` are each one's hashes."""
    repeats = {sample: hashes.include_any(sample) for sample in set(map(tuple, held)) if sample}
    for position, raw in enumerate(members if hashes.sample else ()):
        if repeats.get(tuple(held[position])) or _was_marked_by_0_2(raw, sums):
            return position
    return None


def _with_line(raw: RawFile, text: str) -> dict[str, Any]:
    line, before = f"assimd {__version__}: {text}", raw.attrs.get("history", "")
    if isinstance(before, list):
        return {"history": [*before, line]}
    return {"history": f"{before}\n{line}" if str(before) else line}


def with_analysis(
    raw: RawFile, method: str, hashes: Sequence[str], checksum: str | None = None
) -> dict[str, Any]:
    """The attribute for a file that is to hold `raw`. A `checksum` stands in for that of its values."""
    line = f"{method} analysis"
    if hashes:
        line += f" of observations {','.join(hashes)} to values {checksum or _values_checksum(raw)}"
    return _with_line(raw, line)


def with_history(raw: RawFile, document: Mapping[str, Any]) -> dict[str, Any]:
    """The attribute for a file that is to hold `raw`, which has the analysis of `document`."""
    provenance = document["provenance"]
    method = provenance["options"]["method"]["name"]
    return with_analysis(raw, method, provenance.get("assimilated", ()))


def with_perturbation(raw: RawFile, seed: int, member: str = "") -> dict[str, Any]:
    """The attribute for a perturbed state. With `member`, `raw` is the file of just that one."""
    mark = f", {member} with values {_values_checksum(raw)}" if member else ""
    return _with_line(raw, f"perturbed with seed {seed}{mark}")


def is_as_perturbed(raw: RawFile) -> bool:
    """Whether a file still has the values that `perturb` gave it."""
    marks = [values for line in _lines(raw)[-1:] for values in _PERTURBED.findall(line)]
    return bool(marks) and _values_checksum(raw) in marks


def history_of_part(part: RawFile) -> dict[str, Any]:
    """The attribute for a file that is to hold some members of one that was just analysed."""
    if "history" not in part.attrs:
        return {}
    history = part.attrs["history"]
    *earlier, last = history if isinstance(history, list) else history.split("\n")
    lines = [*earlier, _MARK.sub(rf" of observations \1 to values {_values_checksum(part)}", last)]
    return {"history": lines if isinstance(history, list) else "\n".join(lines)}
