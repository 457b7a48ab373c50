"""The search for the radii with the least score, among round numbers."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from dalib.localization.geometry import UNLIMITED

Radius = tuple[str, str | None]  # the option's name, and an observed variable or None for all
Radii = Mapping[Radius, float]

_DECADE = (1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.3, 8)  # each is about a quarter more than the last
_DOUBLING = 3  # steps
_MOST_DOUBLINGS = 4  # of the grid's spacing, in `look_further`
_ROUNDING, _WORTH_A_STEP, _WORTH_ITS_OWN = 1e-9, 0.003, 0.01  # gains, as `_gain` measures them


def _gain(old: float, new: float) -> float:
    """The fall of a score, as a share of the error that is left or of what was removed, if less."""
    return (old - new) / max(min(new, abs(1 - new)), 1e-12)


def _step_of(radius: float) -> int:
    return round(len(_DECADE) * math.log10(radius))


@dataclass(frozen=True)
class Candidates:
    """The round radii from about the grid's spacing on. From `largest` on, there is no limit."""

    least: float
    largest: float

    @classmethod
    def of(cls, spacing: float, extent: float) -> "Candidates":
        """A radius of twice the state's extent hardly tapers. A state of one point needs none."""
        return cls(max(spacing, 1e-6 * extent), 2 * extent) if extent else cls(1.0, 1.0)

    def moved(self, radius: float, steps: int) -> float:
        step = max(_step_of(min(radius, self.largest)) + steps, _step_of(self.least))
        if step >= _step_of(self.largest):
            return UNLIMITED
        power, within = divmod(step, len(_DECADE))
        return float(f"{_DECADE[within]}e{power}")


@dataclass
class Search:
    """`best` has the radii to be found, at first with the values to start from."""

    score_of: Callable[[Radii], float]
    candidates: Mapping[str, Candidates]  # by the option's name
    best: dict[Radius, float]
    tried: list[tuple[Radii, float]] = field(default_factory=list)

    def score(self, radii: Radii) -> float:
        for known, score in self.tried:
            if known == radii:
                return score
        self.tried.append((radii, self.score_of(radii)))
        return self.tried[-1][1]

    def offer(self, radii: Radii) -> float:
        """Take these radii if they are better, and return the gain."""
        gain = _gain(self.score(self.best), self.score(radii))
        if gain > _ROUNDING:
            self.best = dict(radii)
        return gain

    def descend(self, which: Radius) -> None:
        """Change one radius while that pays: by doubling and halving, and then by single steps."""
        moved = self.candidates[which[0]].moved
        for steps in (_DOUBLING, -_DOUBLING, 1, -1):
            radius, has_gained = self.best[which], False
            while radius != (radius := moved(radius, steps)):
                gain = self.offer(self.best | {which: radius})
                # It may begin on a plateau, where a radius reaches too little or cuts nothing off.
                if gain < (_WORTH_A_STEP if has_gained else -_ROUNDING):
                    break
                has_gained |= gain >= _WORTH_A_STEP

    def descend_all(self) -> None:
        """The best of one radius depends on the other, so the first has a second turn."""
        general = list(self.best)
        for which in general + general[:-1]:
            self.descend(which)

    def look_further(self, which: Radius) -> None:
        """Try some longer radii if the search has hardly left the shortest.

        There an observation reaches only its own point, and a dip may lie beyond a rise. Radii of
        many grid steps are not tried on chance, since each would cost more than the whole search.
        """
        candidates, found = self.candidates[which[0]], self.best
        if found[which] > candidates.moved(candidates.least, _DOUBLING):
            return
        for doublings in range(2, _MOST_DOUBLINGS + 1):
            self.offer(found | {which: candidates.moved(candidates.least, doublings * _DOUBLING)})
        if self.best != found:
            self.descend_all()

    def set_apart(self, radii: Iterable[Radius]) -> None:
        """Give observed variables radii of their own, where those differ much and score better."""
        for name, variable in radii:
            shared, general = self.best, self.best[name, None]
            self.best = shared | {(name, variable): general}
            self.tried.append((self.best, self.score(shared)))
            self.descend((name, variable))
            near = (self.candidates[name].moved(general, steps) for steps in (-1, 0, 1))
            gain = _gain(self.score(shared), self.score(self.best))
            if self.best[name, variable] in near or gain < _WORTH_ITS_OWN:
                self.best = shared
