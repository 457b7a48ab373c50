"""The variables that operators compute from, and the observed variables that they make of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.formats.raw import attr
from dalib.formats.units import conversion, spelt
from dalib.grids.field import Field
from dalib.grids.matching.variables import answering, is_salinity
from dalib.grids.operator_options import BuiltIn, Operator
from dalib.grids.reading.describing import Describer
from dalib.grids.reading.model_file import AT_SURFACE

Kind = TypeVar("Kind")


def refusal(name: str, cause: str) -> InputError:
    """Return the error for the operator of the observed variable `name`."""
    return InputError(f"The operator of {quoted(name)} {cause}", field="operators")


@dataclass
class Sources:
    stored: Sequence[Field]  # the variables of the state
    describer: Describer
    wanted: set[str]  # in lower case, all names in the request that may be a variable's
    operators: Mapping[str, BuiltIn | Operator]  # by observed variable
    notices: dict[str, str]
    derived: list[Field] = field(default_factory=list)  # by the operators so far

    def requested(self, kind: type[Kind]) -> Iterator[tuple[str, Kind]]:
        return ((name, how) for name, how in self.operators.items() if isinstance(how, kind))

    def named(self, name: str) -> list[Field]:
        """Return the variables that answer to a name. One with levels counts before one without."""
        file, bare = self.describer.file, name.removesuffix(AT_SURFACE)
        known = [*self.stored, *(each for each in self.derived if not each.inputs)]
        found = [known[i] for i in answering([bare], known)]
        if not found:  # in the state
            meant = (k for k, v in file.variables.items() if attr(v, "standard_name") == bare)
            names = [bare] if file.has(bare) else meant
            found = [replace(self.describer.field(each), start=-1) for each in names]
        at_surface = [each for each in found if not each.level_axes]
        return at_surface if bare != name else [each for each in found if each.level_axes] or found

    def find(self, name: str, observed: str) -> Field:
        """Return the one variable of a name, which the operator of `observed` reads."""
        found, file = self.named(name), self.describer.file
        if not found:
            cause = unknown_name("variable", name, [*file.variables, *file.derived])
            raise refusal(
                observed, f"reads what neither the members nor the grid file have. {cause}"
            )
        if len(found) > 1:
            names = quoted([each.name for each in found], 200)
            raise refusal(observed, f"reads {quoted(name)}, which could be any of {names}.")
        is_as_stored = not found[0].parts and found[0].name.lower() == name.lower()
        if (doubt := found[0].notes.get("doubt")) and not is_as_stored:
            raise refusal(observed, f"reads {quoted(name)}, but {doubt}")
        return found[0]

    def varies(self, source: Field) -> bool:
        """Return whether the members differ in a variable."""
        return bool(source.parts) or not self.describer.candidates.is_constant(source.name)

    def conversion(self, source: Field, units: str, observed: str) -> tuple[float, float]:
        """Return the scale and offset that take a variable to `units`."""
        name = quoted(source.name)
        if (known := conversion(source.units, units, is_salinity(source))) is None:
            raise refusal(observed, f"needs {name} in {quoted(units)}, not {quoted(source.units)}.")
        if spelt(units) and not spelt(source.units):
            self.notices["units_assumed"] = (
                f"The background states no units for {name}, so it was taken to be in "
                f"{quoted(units)}. Give it units with the option attributes."
            )
        return known

    def observed(self, name: str, how: Any, inputs: Sequence[Field], **changes: Any) -> Field:
        """Return an observed variable that lies where the first of its `inputs` does."""
        first, is_taken = inputs[0], any(each.name == name for each in self.stored)
        names = " and ".join(dict.fromkeys(each.name for each in inputs))
        notes = {key: note for key, note in first.notes.items() if key != "doubt"}
        about: dict[str, Any] = {
            # The two are told apart in the diagnostics, but what the options say holds for both.
            "name": f"{name} ({how.name})" if is_taken else name,
            "stands_for": name if is_taken else "",
            "aliases": (name,),
            "standard_name": "",
            "caution": "",
            "notes": notes | {"derived": f"{names}, by the operator {how.name}" if how else names},
            "parts": tuple(part for each in inputs for part in each.parts or (each,)),
            "combine": None,
            "operator": how,
            "inputs": tuple(inputs),
        }
        return replace(first, **(about | changes))
