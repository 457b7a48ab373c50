"""The kinds of job. Routes, OpenAPI and the workers all follow from KINDS."""

from workers.kinds.analysis import AnalysisKind
from workers.kinds.base import Kind

KINDS: dict[str, Kind] = {kind.name: kind for kind in (AnalysisKind(),)}
