"""From an experiment's request to its result, whoever runs the units between."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dalib.core.options import plain
from dalib.core.result import Record
from dalib.core.threads import serial_blas
from dalib.experiments import presets, read_study
from dalib.experiments.study import Monitor, Study, Unit
from dalib.version import __version__


def study_of(spec: Mapping[str, Any]) -> Study:
    return read_study(presets.expand(spec))


def run_unit(study: Study, index: int, monitor: Monitor) -> Unit:
    with serial_blas(), np.errstate(all="ignore"):
        return study.run_unit(index, monitor)


def summarise(spec: Mapping[str, Any], units: Iterator[Unit]) -> Record:
    study = study_of(spec)
    with np.errstate(all="ignore"):
        document, arrays = study.summarise(units)
    document = plain(document)
    provenance = {
        "request": presets.expand(spec),
        "preset": spec.get("preset"),
        "seed": study.seed,
        "version": __version__,
    }
    published = presets.compare(spec, document)
    return Record(
        {"kind": study.kind, **document, "published": published, "provenance": provenance}, arrays
    )
