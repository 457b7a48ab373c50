"""The files of an analysis whose blocks, its tiles, are updated by several workers."""

import shutil
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dalib import Analysis
from dalib.analysis.blocks import Block, Blocks
from dalib.analysis.diagnostics.sums import Sums
from dalib.analysis.handover import Handover
from dalib.core.layout import Layout
from dalib.core.packing import pack, stamp, unpack
from dalib.core.result import FIELDS
from dalib.core.types import Array, Floats
from dalib.files.prepared import Prepared, document_of
from workers.store.bundle import Bundle, link_file, load_array


class _TileSink:
    def __init__(self, out: Bundle, layout: Layout) -> None:
        self._out, self._layout = out, layout

    def write(self, block: Block, members: Floats, fields: dict[str, Floats]) -> None:
        for name, values in ({"analysis": self._layout.rounded(members)} | fields).items():
            self._out.write_array(name, values)


def is_current(bundle: Bundle) -> bool:
    """Whether a plan or a tile was written by this very code, so that it can be taken up."""
    return bundle.document.get("stamp") == stamp()


def write_plan(out: Bundle, prepared: Prepared, blocks: Blocks, inputs: Bundle) -> None:
    began = time.time()
    handover = Handover.of(prepared.request, blocks)
    packed, arrays = pack(handover)
    stored = inputs.arrays.get("background")
    for name, values in list(arrays.items()):
        if stored is not None and stored.__array_interface__ == values.__array_interface__:
            link_file(inputs.path("background"), out.path(name))
            del arrays[name]
    about = {"parts": len(blocks), "stamp": stamp(), "planned_at": began}
    out.write(about | {"handover": packed, "additions": prepared.additions}, arrays)


def _handover(plan: Bundle) -> Handover:
    return unpack(plan.document["handover"], plan.arrays)


def write_tile(out: Bundle, plan: Bundle, index: int, threads: int) -> None:
    handover = _handover(plan)
    sums = handover.update(index, _TileSink(out, handover.problem.layout), threads)
    packed, arrays = pack(sums)
    out.write({"stamp": stamp(), "sums": packed}, arrays)


def _sums(tile: Path) -> Sums:
    bundle = Bundle(tile)  # a new one, whose mapped arrays go with the sums
    return unpack(bundle.document["sums"], bundle.arrays)


def _joined(blocks: Blocks, tiles: Sequence[Bundle], name: str, row: Any) -> Array:
    """One member, or one field, of all tiles."""
    in_tiles = np.concatenate([load_array(tile.path(name))[row] for tile in tiles])
    if blocks.order is None:
        return in_tiles
    joined = np.empty_like(in_tiles)
    joined[blocks.order] = in_tiles
    return joined


def write_result(out: Bundle, plan: Bundle, tiles: Sequence[Bundle], threads: int) -> None:
    handover = _handover(plan)
    blocks, layout = handover.blocks, handover.problem.layout
    members = (_joined(blocks, tiles, "analysis", row) for row in range(layout.members))
    out.write_pieces("analysis", layout.given, layout.dtype, members)
    for name in FIELDS:
        out.write_array(name, _joined(blocks, tiles, name, ...).reshape(layout.shape))
    if (view := plan.folder / "view").exists():
        shutil.copytree(view, out.folder / "view")

    rest = handover.result((_sums(tile.folder) for tile in tiles), threads)
    rest.provenance["timings"] = {"analysis": time.time() - plan.document["planned_at"]}
    analysis = {"analysis": load_array(out.path("analysis"))}
    whole = Analysis(analysis, rest.diagnostics, rest.provenance)
    out.write(document_of(whole, plan.document["additions"]), rest.arrays)
