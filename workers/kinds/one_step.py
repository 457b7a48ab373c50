"""The kinds of job that are one call into dalib."""

from typing import Any, ClassVar

from typing_extensions import TypedDict

from dalib.core.limits import Limits
from dalib.core.result import Record
from dalib.plots.names import Plot
from dalib.tools import Tool, diagnose, impacts, inversion, targeting
from workers.kinds.base import Kind, Submission, Task
from workers.settings import Settings


class Findings(TypedDict):
    """The result of a job that is neither an analysis nor an experiment."""

    diagnostics: dict[str, Any]
    provenance: dict[str, Any]


def limits_of(settings: Settings) -> Limits:
    """A gateway with no workers of its own cannot know the memory of those elsewhere."""
    elsewhere = settings.workers == 0
    return settings.model_copy(update={"max_job_memory": None}) if elsewhere else settings


class _OneStep(Kind):
    computed: ClassVar[type[Tool[Any]]]
    result = Findings

    def admit(self, submission: Submission, settings: Settings) -> None:
        request = self.computed.read(submission.bundle.arrays | submission.spec)
        request.check_size(limits_of(settings))
        if not submission.declares_much:
            request.check()

    def start(self, task: Task) -> int:
        request = self.computed.read(task.job.inputs.arrays | task.spec)
        result = request.run(limits_of(task.settings))
        result.diagnostics["warnings"] += task.job.record.get("notices", [])
        document = {"diagnostics": result.diagnostics, "provenance": result.provenance}
        task.out.write(document, result.arrays)
        return 0

    def plots(self, record: Record) -> dict[str, Plot]:
        return {self.name: Plot(f"studies:{self.name}")}


class InversionKind(_OneStep):
    """Estimate x from y = H x + v, with a Gaussian, positive or bounded prior."""

    name, route, computed = "inversion", "inversions", inversion.Inversion
    request, arrays, result_arrays = computed.described, inversion.ARRAYS, inversion.RESULT_ARRAYS
    required = ("observations",)
    examples = {  # noqa: RUF012
        "positive": {
            "H": [[1, 2, 0], [0, 1, 1]],
            "observations": [4, 1],
            "obs_std": 0.1,
            "prior": {"name": "exponential", "mean": 1},
        }
    }


class DiagnosisKind(_OneStep):
    """Measure how far an ensemble or a set of innovations is from Gaussian, and suggest methods."""

    name, route, computed = "diagnosis", "diagnostics", diagnose.Diagnosis
    request, arrays, result_arrays = computed.described, diagnose.ARRAYS, diagnose.RESULT_ARRAYS
    examples = {"innovations": {"innovations": [0.1, -0.4, 0.3, 9, -0.2, 0.5, 0, -0.6, 0.2, -0.1]}}  # noqa: RUF012


class TargetingKind(_OneStep):
    """Rank candidate observations by the variance that they would remove."""

    name, route, computed = "targeting", "targeting", targeting.TargetingTool
    request, arrays, result_arrays = computed.described, targeting.ARRAYS, targeting.RESULT_ARRAYS
    required = ("background",)
    examples = {"smallest": {"background": [[0, 1, 5], [1, 0, 0], [2, 2, -5]], "R": 1, "count": 2}}  # noqa: RUF012


class ImpactsKind(_OneStep):
    """Estimate each observation's effect on the squared error of a forecast."""

    name, route, computed = "impacts", "impacts", impacts.ImpactsTool
    request, arrays, result_arrays = computed.described, impacts.ARRAYS, impacts.RESULT_ARRAYS
    required = impacts.REQUIRED
    examples = {  # noqa: RUF012
        "smallest": {
            "analysis": [[0], [1]],
            "forecast": [[0], [2]],
            "background_forecast": [0],
            "truth": [1.5],
            "innovation": [1],
            "R": 1,
        }
    }
