"""Whether the checks have left enough observations, and if not, what the cause is likely to be."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from dalib.core.errors import quoted
from dalib.core.types import Floats, Ints, Mask
from dalib.formats.units import conversion, spelt
from dalib.grids.matching.clock import WINDOW, Clock
from dalib.grids.matching.variables import Batch
from dalib.observations.checks.base import GROSS
from dalib.observations.checks.innovations import OutlierTest
from dalib.observations.table import Observations, ObsStatus, sentences

# Units that are often taken for each other. Some have the range of a usual background.
_MISTAKEN: list[dict[str, tuple[float, float] | None]] = [
    {"K": (150, 350), "degC": (-90, 60), "degF": (-130, 140)},
    {"Pa": (5e4, 1.1e5), "hPa": (500, 1100), "kPa": (50, 110), "inHg": (25, 33)},
    dict.fromkeys(("m", "cm", "mm", "km", "ft")),
    dict.fromkeys(("m/s", "cm/s", "knot", "km/h")),
    dict.fromkeys(("1", "%", "g/kg", "ppm")),
    dict.fromkeys(("m3/s", "ft3/s", "l/s")),
]
_SAMPLE = 1000  # innovations on which units are tried
_FITTING, _FAR_BETTER = 3, 30  # standard deviations; and a factor by which the misfit falls
_COMPARED = (ObsStatus.USED, ObsStatus.OUTLIER, ObsStatus.THINNED)
_ADVICE = {
    ObsStatus.OUTSIDE_DOMAIN: "Check that latitude and longitude are not swapped, and the levels' units.",
    ObsStatus.OUTSIDE_WINDOW: "Check the files' date, or set time_window.",
}


def _could_be(units: str, stated: str) -> bool:
    return not spelt(stated) or conversion(units, stated) == (1, 0)


def _likely_units(
    observed: Floats, background: Floats, std: Floats, units: str
) -> tuple[str, str] | None:
    """Return the units of the observed values and of the background under which they fit best."""
    fits, middle = {}, np.median(background)
    for family in _MISTAKEN:
        for source, target in product(family, repeat=2):
            usual = family[target]
            is_usual = usual is not None and usual[0] <= middle <= usual[1]
            if _could_be(target, units) and (spelt(units) or is_usual):
                scale, offset = conversion(source, target) or (1, 0)
                fits[source, target] = np.median(
                    np.abs(observed * scale + offset - background) / std
                )
    best = min(fits, key=fits.__getitem__, default=None)
    as_they_are = np.median(np.abs(observed - background) / std)
    return best if best and fits[best] < max(_FITTING, as_they_are / _FAR_BETTER) else None


@dataclass(frozen=True)
class Verdict:
    """It finds the warnings `mostly_rejected` and `no_observations`."""

    outcomes: Observations
    batches: Sequence[Batch]
    clock: Clock
    is_lognormal: bool

    @cached_property
    def _gross(self) -> tuple[Ints, Floats, Floats]:
        """The rows with gross errors, their innovations, and the size that was expected of those."""
        nothing = np.zeros(0, np.int64), np.zeros(0), np.zeros(0)
        rows, innovation, std = zip(nothing, *OutlierTest.gross_errors(self.outcomes), strict=True)
        return np.concatenate(rows), np.concatenate(innovation), np.concatenate(std)

    def _span(self, rows: Mask) -> str:
        hours = self.outcomes.location["time"][rows]
        if self.clock.origin is None or not len(hours := hours[~np.isnan(hours)]):
            return ""
        span = self.clock.in_words(hours.min(), hours.max())
        return f"They are of {span}, and the analysis of {self.clock.in_words(self.clock.origin)}."

    def _about_units(self, variable: int) -> str:
        outcomes, (rows, innovation, std) = self.outcomes, self._gross
        some = np.flatnonzero(outcomes.variable[rows] == variable)
        number = outcomes.batch[rows[some[0]]]
        some = some[outcomes.batch[rows[some]] == number][:_SAMPLE]
        observed, units = outcomes.value[rows[some]], (*outcomes.units, "")[variable]
        background, std = observed - innovation[some], std[some]
        if self.is_lognormal:  # then those two are of logarithms
            background = observed / np.exp(innovation[some])
            std = std * background
        advice = "Convert the observations."
        if self.batches and (batch := self.batches[number]).field.name:
            scale, offset = conversion(batch.units, units) or (1, 0)
            observed = (observed - offset) / scale  # as they came
            advice = f"Give {batch.table} its units in the header's brackets, or with table.units."
            if not spelt(units):
                advice += " Give the background its own with the option attributes."
        figures = f"They are about {np.median(observed):.5g}, and the background {np.median(background):.5g}."
        if not (likely := _likely_units(observed, background, std, units)):
            return (
                f"{figures} Check their units and positions, and whether the filter has diverged."
            )
        return (
            f"{figures} They would fit if they were in {likely[0]} and the background in {likely[1]}. "
            f"{advice}"
        )

    def _mostly_rejected(self) -> Iterator[str]:
        """Only the default window and gross errors count. Flags and repeats show no mistake."""
        outcomes, status = self.outcomes, self.outcomes.status
        is_late = (status == ObsStatus.OUTSIDE_WINDOW) & self.clock.has_window
        is_gross = np.zeros(len(status), np.bool_)
        is_gross[self._gross[0]] = True
        for variable in np.unique(outcomes.variable[is_late | is_gross]):
            rows = outcomes.variable == variable
            counts = np.bincount(status[rows], minlength=len(ObsStatus))
            late, gross = np.count_nonzero(rows & is_late), np.count_nonzero(rows & is_gross)
            compared = counts[list(_COMPARED)].sum()
            dated = counts.sum() - counts[[ObsStatus.MISSING, ObsStatus.BAD_RECORD]].sum()
            late_share, gross_share = late / dated, gross / max(compared, 1)
            if (1 - late_share) * (1 - gross_share) >= 0.5:
                continue
            name = (*outcomes.names, "")[variable]
            whose = f"observations of {quoted(name)}" if name else "observations"
            if late_share >= gross_share:
                yield (
                    f"{late:,} of {dated:,} {whose} lie outside the default window of {WINDOW[0]:g} "
                    f"hours either way. {self._span(rows)} {_ADVICE[ObsStatus.OUTSIDE_WINDOW]}"
                )
            else:
                yield (
                    f"{gross:,} of {compared:,} {whose} lie over {GROSS:g} standard deviations from the "
                    f"background. {self._about_units(variable)}"
                )

    def _why_none(self) -> str:
        status = self.outcomes.status
        if not len(status):
            return "No observation is used, since the request's tables have no rows."
        counts = np.bincount(status)
        most = ObsStatus(int(counts.argmax()))
        first = int(np.argmax(status == most))
        (reason,) = sentences(self.outcomes.reasons, range(first, first + 1))
        parts = [
            f"No observation is used. {counts[most]:,} of {len(status):,} have the status "
            f"{most.name.lower()}, the first for this reason: {reason}",
            _ADVICE.get(most, ""),
        ]
        if most == ObsStatus.OUTSIDE_DOMAIN and self.clock.has_axis and self.clock.span:
            times = self.clock.in_words(*self.clock.span)
            parts += [
                self._span(status == most),
                f"The members' times, {times}, are the time_window.",
            ]
        return " ".join(filter(None, parts))

    def warnings(self) -> dict[str, str]:
        warnings = {}
        if causes := " ".join(self._mostly_rejected()):
            warnings["mostly_rejected"] = causes
        if self.outcomes.status.all():
            warnings["no_observations"] = "No observation is left." if causes else self._why_none()
        return warnings
