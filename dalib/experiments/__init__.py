"""The kinds of experiment."""

from collections.abc import Mapping
from typing import Any

from dalib.core.errors import InputError, unknown_name
from dalib.experiments.error_growth import ErrorGrowth
from dalib.experiments.influence import Influence
from dalib.experiments.negentropy import Negentropy
from dalib.experiments.oscillator_skill import OscillatorSkill
from dalib.experiments.robustness import Robustness
from dalib.experiments.study import Study
from dalib.experiments.twin.study import Twin

STUDIES: dict[str, type[Study]] = {
    study.model_fields["kind"].default: study
    for study in (Twin, Robustness, Influence, OscillatorSkill, ErrorGrowth, Negentropy)
}


def read_study(request: Mapping[str, Any]) -> Study:
    kind = request.get("kind", "twin")
    if not isinstance(kind, str) or kind not in STUDIES:
        raise InputError(unknown_name("kind", kind, STUDIES), field="kind", code="unknown_name")
    return STUDIES[kind].parse(request)
