"""An analysis whose blocks are handed over, and how it compares with the unsplit one."""

import json

import pytest
from numpy.testing import assert_allclose

import dalib
from dalib.analysis.pipeline import Pipeline
from dalib.analysis.writers import ArrayWriter
from workers.kinds.records import pack, unpack


def flattened(document, prefix=""):
    if isinstance(document, dict):
        return {
            k: v
            for key, item in document.items()
            for k, v in flattened(item, f"{prefix}.{key}").items()
        }
    return (
        {prefix: document}
        if not isinstance(document, list)
        else flattened(dict(enumerate(document)), prefix)
    )


def stored(record):
    """As another process would find it: through JSON, and with arrays that it cannot write to."""
    document, arrays = pack(record)
    arrays = {name: values.copy() for name, values in arrays.items()}
    for values in arrays.values():
        values.flags.writeable = False
    return unpack(json.loads(json.dumps(document)), arrays)


def handed_over(request, block_values):
    plan = stored(request.pipeline(block_values).plan().portable())
    writer, decision = ArrayWriter(plan.layout), plan.decision
    sums = [
        stored(Pipeline.resumed(plan, 2).update(decision, block, writer))
        for block in reversed(list(plan.blocks))
    ]
    record = Pipeline.resumed(plan, 1).report(decision, sums[::-1])
    return dalib.Analysis(writer.arrays() | record.arrays, **record.document)


def assert_same(split, whole):
    assert split.arrays.keys() == whole.arrays.keys()
    for name, values in whole.arrays.items():
        assert split.arrays[name].dtype == values.dtype
        assert_allclose(split.arrays[name], values, atol=1e-10, err_msg=name)
    figures = [flattened(result.diagnostics | {"method": {}}) for result in (split, whole)]
    assert figures[0] == pytest.approx(figures[1])
