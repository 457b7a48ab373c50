"""The tiles of an analysis whose blocks are updated by several workers."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from dalib import Analysis
from dalib.analysis.handover import Handover
from dalib.analysis.tiles import Tiles, TileSink
from dalib.core.mapped import allow_many_files
from dalib.core.result import FIELDS
from dalib.files.prepared import document_of
from workers.kinds.plan import read_record, write_record
from workers.store.bundle import Bundle, link_file

_VALUES = "values.bin"


def write_tile(out: Bundle, handover: Handover, index: int, threads: int) -> None:
    with (out.folder / _VALUES).open("wb") as file:
        sums = handover.update(index, TileSink(handover.problem.layout, file), threads)
    write_record(out, sums)


def _write_fields(out: Bundle, plan: Bundle, tiles: Tiles) -> None:
    for name in FIELDS:
        out.write_pieces(name, tiles.layout.shape, np.dtype(np.float64), tiles.field_pieces(name))
    if (view := plan.folder / "view").exists():
        for path in (view, *sorted(view.rglob("*"))):  # copytree would make a lost draft anew
            copy = out.folder / path.relative_to(plan.folder)
            if path.is_dir():
                copy.mkdir()
            else:
                link_file(path, copy)


@contextmanager
def gathered(
    out: Bundle, plan: Bundle, handover: Handover, parts: Sequence[Bundle], threads: int
) -> Iterator[tuple[dict[str, Any], dict[str, Any], Callable[[], None]]]:
    """The document, and the arrays with the members as tiles.

    The FIELDS and the view are written meanwhile. The third waits for that, and raises if it failed.
    """
    allow_many_files()
    with ExitStack() as stack:
        files = [stack.enter_context((part.folder / _VALUES).open("rb")) for part in parts]
        tiles = Tiles(handover.problem.layout, handover.blocks, files)
        writing = stack.enter_context(ThreadPoolExecutor(1)).submit(_write_fields, out, plan, tiles)
        rest = handover.result(map(read_record, parts), threads)
        rest.provenance["timings"] = {"analysis": time.time() - plan.document["planned_at"]}
        result = Analysis({"analysis": tiles} | rest.arrays, rest.diagnostics, rest.provenance)
        yield document_of(result, plan.document["additions"]), result.arrays, writing.result
