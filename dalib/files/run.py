"""An analysis from its inputs to its outputs: the one path of Python, the command and the workers."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from dalib.analysis.arrays import ARRAYS, ArrayReader
from dalib.analysis.options import AnalysisOptions
from dalib.analysis.pipeline import BLOCK_VALUES, Request
from dalib.core.arrays import checksums, separate
from dalib.core.errors import UnsupportedError
from dalib.core.limits import Limits
from dalib.files.inputs import Inputs, checksums_of
from dalib.files.options import FileOptions, RequestOptions, refuse_unused
from dalib.files.results import LocalAnalysis, Metadata
from dalib.files.saving import Destination


def run_analysis(
    inputs: Inputs,
    destination: Destination,
    limits: Limits,
    threads: int,
    block_values: int = BLOCK_VALUES,
) -> LocalAnalysis | None:
    """Return the result, or None if the destination has taken the blocks for other workers."""
    # Read: the members' headers, the tables, and H.
    with _reading(inputs, limits) as (reader, metadata):
        ensemble = reader.ensemble()
        reader.refuse_warned()
        observations = reader.observations(ensemble)
        reader.check(observations)
        operator = reader.operator(ensemble, observations)
        with _as_cycle(inputs, reader, metadata):
            request = Request.of(reader.problem(ensemble, observations, operator), threads)
    reader.refuse_warned()

    # Observe and decide: thin or merge, choose the radii, check the innovations, learn the inflation.
    request = request.selected().tuned(block_values, limits)
    pipeline = request.pipeline(block_values, limits, destination.is_in_memory)
    plan = pipeline.plan()
    reader.judge(plan.outcomes)
    reader.refuse_warned()
    if destination.takes_over(plan, metadata):
        return None

    # Update: each block is read from the members, analysed, and given to the writer.
    with destination.writer(plan, metadata) as writer:
        # After an interruption, no thread may write on while the drafts are removed.
        with closing(pipeline.update_all(plan.decision, writer)) as sums:
            record = pipeline.report(plan.decision, sums)

        # Publish: all outputs appear, or none.
        result = metadata.result(replace(record, arrays={**writer.arrays(), **record.arrays}))
        destination.publish(result)
    return result


@contextmanager
def _reading(inputs: Inputs, limits: Limits) -> Iterator[tuple[ArrayReader, Metadata]]:
    """Yield the reader that suits the inputs, and metadata that is complete once the block ends."""
    provenance: dict[str, Any] = {"checksums": {}}
    metadata = Metadata({"warnings": list(inputs.notices), "provenance": provenance}, inputs.arrays)
    reader: ArrayReader
    if not inputs.sources:
        has_more = bool(inputs.spec.keys() & {*FileOptions.model_fields, "obs_error_scale", "bias"})
        described = RequestOptions if has_more else AnalysisOptions
        reader = ArrayReader(*separate(inputs.arrays | inputs.spec, ARRAYS, described))
        if isinstance(reader.options, RequestOptions):
            refuse_unused(reader.options, gridded=False, tabled=False)
        yield reader, metadata
    else:
        from dalib.files.reader import FileReader  # xarray is slow to load, and arrays need none

        with ThreadPoolExecutor(1) as meanwhile:
            # An xarray object may still have to read its file, which two threads cannot do.
            are_files = all(source.path for source in inputs.sources)
            sums = meanwhile.submit(checksums_of, inputs.sources) if are_files else None
            reader = FileReader(inputs, limits)
            sums = sums or meanwhile.submit(checksums_of, inputs.sources)
            yield reader, metadata
        reader.describe(sums.result(), metadata)
    provenance["checksums"] = checksums(reader.arrays) | provenance["checksums"]


@contextmanager
def _as_cycle(inputs: Inputs, reader: ArrayReader, metadata: Metadata) -> Iterator[None]:
    """Where the request names a series, give it what the cycle before carries."""
    if getattr(reader.options, "series", None) is None:
        yield
        return
    if (cycle := inputs.cycle) is None:
        raise UnsupportedError(
            "A series is kept by a server, or by `assimd analyse --local`. Its name goes beside the "
            "files, and not inside one.",
            field="series",
        )
    about = {"name": cycle.series, "time": cycle.time, "previous": cycle.previous}
    metadata.document["provenance"]["series"] = about
    with cycle.joined(reader, metadata.document["warnings"]):
        yield
