"""The files of an analysis whose blocks, its tiles, are updated by several workers."""

import math
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from dalib import Analysis
from dalib.analysis.blocks import Block, Blocks
from dalib.analysis.diagnostics.sums import Sums
from dalib.analysis.handover import Handover
from dalib.analysis.members import ArraySink
from dalib.core.deferred import Members
from dalib.core.layout import Layout
from dalib.core.mapped import slabs
from dalib.core.packing import pack, stamp, unpack
from dalib.core.result import FIELDS
from dalib.core.types import ALL, Array, Floats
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


def _in_order(members: Members) -> Iterator[Array]:
    for rows, *columns in slabs((members.shape[0], math.prod(members.shape[1:]))):
        yield members.take(columns[0] if columns else ALL, rows)


def write_plan(out: Bundle, prepared: Prepared, blocks: Blocks, inputs: Bundle) -> None:
    began = time.time()
    handover = Handover.of(prepared.request, blocks)
    if isinstance(members := handover.problem.background, Members):
        out.write_pieces("background", members.shape, members.dtype, _in_order(members))
        handover = replace(handover, problem=replace(handover.problem, background=np.empty(0)))
    packed, arrays = pack(handover)
    stored = inputs.arrays.get("background")
    for name, values in list(arrays.items()):
        if stored is not None and stored.__array_interface__ == values.__array_interface__:
            link_file(inputs.path("background"), out.path(name))
            del arrays[name]
    about = {"parts": len(blocks), "stamp": stamp(), "planned_at": began}
    out.write(about | {"handover": packed, "additions": prepared.additions}, arrays)


def _handover(plan: Bundle) -> Handover:
    handover: Handover = unpack(plan.document["handover"], plan.arrays)
    background = plan.arrays.get("background", handover.problem.background)
    return replace(handover, problem=replace(handover.problem, background=background))


def write_tile(out: Bundle, plan: Bundle, index: int, threads: int) -> None:
    handover = _handover(plan)
    sums = handover.update(index, _TileSink(out, handover.problem.layout), threads)
    packed, arrays = pack(sums)
    out.write({"stamp": stamp(), "sums": packed}, arrays)


def _sums(tile: Path) -> Sums:
    bundle = Bundle(tile)  # a new one, whose mapped arrays go with the sums
    return unpack(bundle.document["sums"], bundle.arrays)


def write_result(out: Bundle, plan: Bundle, tiles: Sequence[Bundle], threads: int) -> None:
    handover = _handover(plan)
    layout = handover.problem.layout

    with ExitStack() as files:

        def file_for(name: str, dtype: np.dtype[Any]) -> IO[bytes]:
            shape = layout.given if name == "analysis" else layout.shape
            return files.enter_context(out.begun(name, shape, dtype))

        sink = ArraySink(layout, file_for)
        for block, tile in zip(handover.blocks, tiles, strict=True):
            fields = {name: load_array(tile.path(name)) for name in FIELDS}
            sink.write(block, load_array(tile.path("analysis")), fields)
    if (view := plan.folder / "view").exists():
        shutil.copytree(view, out.folder / "view")

    rest = handover.result((_sums(tile.folder) for tile in tiles), threads)
    rest.provenance["timings"] = {"analysis": time.time() - plan.document["planned_at"]}
    analysis = {"analysis": load_array(out.path("analysis"))}
    whole = Analysis(analysis, rest.diagnostics, rest.provenance)
    out.write(document_of(whole, plan.document["additions"]), rest.arrays)
