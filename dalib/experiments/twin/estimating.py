"""A model whose state ends with some of its options, so that a filter estimates them."""

from collections.abc import Iterator

import numpy as np

from dalib.core.errors import InputError, UnsupportedError, unknown_name
from dalib.core.types import Floats
from dalib.experiments.twin.options import Estimated
from dalib.inflation.options import Inflation, OwnInflation
from dalib.localization.geometry import Positions, Variables
from dalib.localization.options import Localization
from dalib.models import AnyModel, read_model
from dalib.models.base import Model


def _is_real(model: Model, name: str, value: object) -> bool:
    return isinstance(value, float) or type(model).model_fields[name].annotation == int | float


class Estimating(Model):
    """Each member runs the inner model with its own values, which stay as they are."""

    inner: AnyModel
    wanted: dict[str, Estimated]

    @classmethod
    def around(cls, inner: Model, wanted: dict[str, Estimated]) -> "Estimating":
        known = [
            name
            for name, value in inner
            if _is_real(inner, name, value) and name not in Model.model_fields
        ]
        for name in wanted.keys() - set(known):
            detail = f"estimate: {unknown_name('real-valued option of the model', name, known)}"
            raise InputError(detail, field="estimate", code="unknown_name")
        if not inner.autonomous:
            detail = f"The members of {inner.name!r} cannot each have options of their own."
            raise UnsupportedError(detail, field="estimate")
        return cls(name=inner.name, dt=inner.dt, inner=inner, wanted=wanted)

    @property
    def state_size(self) -> int:
        return self.inner.state_size + len(self.wanted)

    def with_first_guesses(self, states: Floats, rng: np.random.Generator) -> Floats:
        draws = rng.standard_normal((len(states), len(self.wanted)))
        draws = (draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1)
        means = [own.guess(self.inner, name) for name, own in self.wanted.items()]
        return np.hstack([states, means + draws * [own.std for own in self.wanted.values()]])

    def with_floors(self, inflation: Inflation) -> Inflation:
        """A floor that the filter states itself stands."""
        variables = dict(inflation.variables)
        for name, own in self.wanted.items():
            stated = variables.get(name, OwnInflation())
            floor = own.std / 10 if own.min_spread is None else own.min_spread
            variables[name] = stated.model_copy(update={"min_spread": stated.min_spread or floor})
        return inflation.model_copy(update={"variables": variables})

    def _each(self, states: Floats) -> Iterator[tuple[Model, Floats]]:
        n, options = self.inner.state_size, self.inner.model_dump()
        for state in states:
            own = dict(zip(self.wanted, state[n:].tolist(), strict=True))
            yield read_model(options | own, "estimate"), state[None, :n]

    def _with_options(self, advanced: list[Floats], states: Floats) -> Floats:
        return np.hstack([np.concatenate(advanced), states[:, self.inner.state_size :]])

    def step(self, states: Floats, steps: int) -> Floats:
        return self._with_options([own.step(x, steps) for own, x in self._each(states)], states)

    def advance(self, states: Floats, steps: int, rng: np.random.Generator) -> Floats:
        advanced = [own.advance(x, steps, rng) for own, x in self._each(states)]
        return self._with_options(advanced, states)

    def positions(self, localization: Localization | None) -> tuple[Positions, Localization | None]:
        positions, local = self.inner.positions(localization)
        names, labels = positions.variables.names or ("state",), positions.variables.state
        labels = np.zeros(self.inner.state_size, np.int64) if labels is None else labels
        labels = np.append(labels, len(names) + np.arange(len(self.wanted)))
        points, variables = positions.state, Variables((*names, *self.wanted), labels)
        if local is not None:
            if points is None and len(positions.shape) > 1:
                detail = (
                    f"To localize beside estimated options, {self.name!r} must give coordinates."
                )
                raise UnsupportedError(detail, field="estimate")
            unplaced = (*local.global_variables, *self.wanted)
            local = local.model_copy(update={"global_variables": unplaced})
        if points is not None:
            points = np.pad(points[:], ((0, len(self.wanted)), (0, 0)))
        return Positions((self.state_size,), points, variables=variables), local
