"""What a model needs of a file to restart from it, as its convention says."""

from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dalib.analysis.limits import Ends
from dalib.analysis.ties import AreaFractions, LayerThickness, Tie
from dalib.core.errors import InputError, quoted
from dalib.core.types import Array
from dalib.formats.raw import decoded


class AnalysedMember:
    """One member's variables in physical units, each whole, and with no dimension of members."""

    def __init__(
        self, variables: Mapping[str, xr.Variable], at: dict[str, int], new: Mapping[str, Array]
    ) -> None:
        self._variables, self._at = variables, at
        self.new = ChainMap[str, Array]({}, new)  # type: ignore[arg-type]  # only the first changes

    def before(self, name: str) -> xr.Variable:
        """Return a variable of the background or the grid file."""
        member = self._variables[name].isel(self._at, missing_dims="ignore")
        return xr.Variable(member.dims, decoded(member, name).astype(np.float64))

    def after(self, name: str) -> xr.Variable:
        """Return it as it is once the analysis, and the recomputations so far, have changed it."""
        before = self.before(name)
        if name not in self.new:
            return before
        new = self.new[name]
        return before.copy(data=np.where(np.isnan(new), before.values, new))


@dataclass(frozen=True)
class Recomputation:
    name: str
    sources: tuple[str, ...]
    function: Callable[[AnalysedMember], xr.Variable]
    even_if_analysed: bool = False


class Restart:
    """A convention's `file.restart`. What it says of absent variables has no effect."""

    def __init__(self) -> None:
        self.state: set[str] = set()
        self.carried: set[str] = set()  # the rest of a file that has any of the state
        self.limits: dict[str, Ends] = {}
        self.ties: list[Tie] = []
        self._recomputations: list[Recomputation] = []

    def analyse(self, *names: str) -> None:
        """Add to the state. The file's other variables then come back as they were by default."""
        self.state.update(names)

    def limit(self, *names: str, lower: float | None = 0, upper: float | None = None) -> None:
        """Keep the analysis of these variables within limits, in their own units."""
        self.limits |= dict.fromkeys(names, (lower, upper))

    def tie_layers(self, thickness: str, dim: str) -> None:
        """Keep the layers along `dim` from being negative, and their column as deep as it is."""
        self.limit(thickness)
        self.ties.append(LayerThickness((thickness,), dim))

    def tie_areas(self, area: str, volumes: Iterable[str], dim: str) -> None:
        """Keep the areas of the categories along `dim` to a sum of at most 1, with volumes to match."""
        volumes = tuple(volumes)
        self.limit(area, upper=1)
        self.limit(*volumes)
        self.ties.append(AreaFractions((area, *volumes), dim))

    def recompute(
        self, name: str, function: Callable[[AnalysedMember], xr.Variable], *sources: str
    ) -> None:
        """Give a variable new values when each member is written, if any of `sources` has changed.

        Where `function` returns NaN, the old value stays. Recomputations run in the order of these
        calls, so one may use another. A variable that is itself analysed is not recomputed.
        """
        self._recomputations.append(Recomputation(name, sources, function))

    def mend(
        self, name: str, function: Callable[[AnalysedMember], xr.Variable], *sources: str
    ) -> None:
        """Recompute a variable even if it is analysed, since the model would refuse its analysis."""
        self._recomputations.append(Recomputation(name, sources, function, even_if_analysed=True))

    def follow(self, name: str, function: Callable[..., xr.Variable], *sources: str) -> None:
        """Recompute a variable by adding to it the change in `function` of the `sources`.

        It so keeps its last bit wherever the analysis has changed nothing, and any part of it that
        the function leaves out.
        """

        def followed(member: AnalysedMember) -> xr.Variable:
            before, after = (function(*map(at, sources)) for at in (member.before, member.after))
            return member.before(name) + (after - before)

        self.recompute(name, followed, *sources)

    def recomputations(
        self, analysed: Collection[str], stored: Collection[str], known: Collection[str]
    ) -> list[Recomputation]:
        """Return those that an analysis calls for. `known` also has the grid file's variables."""
        changed, due = set(analysed), []
        for each in self._recomputations:
            is_possible = each.name in stored and all(name in known for name in each.sources)
            is_free = each.even_if_analysed or each.name not in changed
            if is_possible and is_free and changed.intersection(each.sources):
                changed.add(each.name)
                due.append(each)
        return due

    def apply(self, due: Iterable[Recomputation], member: AnalysedMember) -> None:
        """Add the recomputed variables to `member.new`, within their limits where they change."""
        for each in due:
            before = member.before(each.name)
            try:
                with np.errstate(all="ignore"):
                    values = each.function(member).set_dims(before.sizes).values
            except ValueError as error:  # as xarray's for dimensions that do not match
                raise InputError(
                    f"{quoted(each.name)} cannot be recomputed from {quoted(list(each.sources), 200)}, "
                    "since their dimensions are not the model's. Set convention to 'cf' to analyse "
                    "all variables as they are.",
                    field="background",
                ) from error
            limited = np.clip(values, *self.limits.get(each.name, (None, None)))
            is_changed = np.isfinite(values) & (values != before.values)
            member.new[each.name] = np.where(is_changed, limited, before.values)
