"""`observe`: H of one state at the rows of a table, through the operators of an analysis."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dalib.analysis.arrays import draw_seed
from dalib.analysis.observe import observed_members
from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, UnsupportedError, quoted, unknown_name
from dalib.core.limits import Limits
from dalib.core.options import stated
from dalib.core.types import Array, Floats
from dalib.files.inputs import KEYWORDS, Inputs, gather
from dalib.files.publishing.publisher import Publication
from dalib.files.reader import FileReader
from dalib.files.verdict import Verdict
from dalib.formats.tables.columns import Role, role_of, split_units
from dalib.formats.tables.csv import write_csv
from dalib.formats.tables.frames import stacked, typed
from dalib.formats.tables.table import Instants, Table
from dalib.formats.units import conversion
from dalib.grids.matching.variables import is_salinity
from dalib.observations.options import Lognormal
from dalib.observations.table import Observations, ObsStatus, sentences

if TYPE_CHECKING:
    import pandas as pd

OPTIONS = (
    "grid", "convention", "attributes", "select", "variables", "fill_value", "interpolation",
    "operators", "obs_operator", "table", "analysis_time", "time_window", "allow", "obs_std",
    "obs_std_units", "R", "obs_error", "member_dim",
)  # fmt: skip
"""Those of an analysis that bear on H or on the errors."""

_ERRORS: tuple[Role, ...] = ("error_std", "error_variance")
_STREAM = (0x0B5E,)  # so that its noise is not that of members made with the same seed


class _Observer(FileReader):
    """It reads one state, and tables whose values are yet to be found."""

    is_network = True

    def __init__(self, inputs: Inputs, limits: Limits, needs_errors: bool) -> None:
        super().__init__(inputs, limits)
        if not (self._tables and "background" in self.contents.files):
            need = "a state in NetCDF, GRIB, Zarr or xarray, and a table of where to observe it"
            raise InputError(f"observe needs {need}.", field="observations")
        self.needs_errors = needs_errors or self.states_errors

    @property
    def states_errors(self) -> bool:
        table = self.options.table
        return bool(self._default_error or table.errors or isinstance(table.channels, dict))

    def observed(self) -> tuple[Observations, Floats]:
        """Return the rows with their outcomes, and H (p,) in the units of the state."""
        try:
            ensemble = self.ensemble()
        except InputError as error:
            if error.field != "member_of":
                raise
            cause = error.detail.rpartition(" If each file")[0]
            raise InputError(f"observe takes one state. {cause}", field="background") from None
        if ensemble.count != 1:
            detail = f"observe takes one state, and these files hold {ensemble.count} members."
            raise InputError(detail, field="background")
        self.refuse_warned()
        observations = self.observations(ensemble)
        observations.value = np.where(np.isnan(observations.value), np.nan, 0)
        self.check(observations)
        H = self.operator(ensemble, observations)
        if H.linear is None:
            (values,) = np.asarray(H.applied)
        else:
            (values,) = observed_members(ensemble, H.linear, self.options.obs_operator)
        self.equivalents.reject_outside()
        is_open = observations.is_open
        reason = "The state has no value there."
        observations.reject(is_open & ~np.isfinite(values), ObsStatus.BACKGROUND_MISSING, reason)
        observations.reject(~is_open, ObsStatus.MISSING, "Its file has no value for it.")
        verdict = Verdict(observations, self._batches, self._clock, is_lognormal=False)
        self.notices |= verdict.warnings() | self.notices
        self.refuse_warned()
        if len(left := np.flatnonzero(observations.status)):
            (why,) = sentences(observations.reasons, range(left[0], left[0] + 1))
            self.notices["values_left_empty"] = (
                f"{len(left):,} of {len(observations):,} rows have no value. The first is row "
                f"{left[0] + 1}, for this reason: {why}"
            )
        return observations, np.where(observations.status, np.nan, values + observations.correction)

    def with_noise(self, values: Floats, error: Covariance, seed: int) -> Floats:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=_STREAM))
        if isinstance(distribution := self.options.obs_error, Lognormal):
            bias, error = distribution.of_logarithm(error)
            return np.asarray(values * np.exp(bias + error.draw(1, rng)[0]))
        if distribution.robust:
            detail = f"Noise is drawn from Gaussian or lognormal errors, not {distribution.name!r}."
            raise UnsupportedError(detail, field="obs_error")
        return np.asarray(values + error.draw(1, rng)[0])

    def filled(self, observations: Observations, values: Floats) -> dict[str, Array]:
        """Return the tables' columns with these values, in the units that the tables state."""
        scale, offset = np.ones(len(values)), np.zeros(len(values))
        for number, batch in enumerate(self._batches):
            field, rows = batch.field, observations.batch == number
            origin = (conversion(batch.units, field.units, is_salinity(field)) or (1, 0))[1]
            scale[rows], offset[rows] = batch.scale, origin * (not field.is_difference)
        is_relative = isinstance(self.options.obs_error, Lognormal)
        std = observations.error.std / (1 if is_relative else np.abs(scale))
        ends = np.cumsum(list(map(len, self.tables)))[:-1]
        new = (
            np.split(each, ends) for each in ((values - offset) / scale, std, observations.variable)
        )
        return stacked(list(map(self._columns, self.tables, *new)))

    def _columns(
        self, table: Table, values: Floats, std: Floats, variable: Array
    ) -> dict[str, Array]:
        """A file's notes and attributes are lost, so what they say goes into headers and cells."""
        columns, replaced = {}, [table.roles.get(role) for role in _ERRORS if self.states_errors]
        for position, header in enumerate(table.headers):
            units, cells = table.units_at(position), typed(table, position)
            is_lost = not (split_units(header)[1] or isinstance(table.columns[position], Instants))
            if is_lost and len(units.names) == 1 and units.names[0]:
                header = f"{header} ({units.names[0]})"
            if position == table.roles["value"]:
                cells = values
            elif position == table.roles.get("variable") and not table.defaults.is_typed:
                names = [(f.aliases if f.operator else (f.name,))[0] for f in self.fields]
                cells = np.where(variable < 0, cells, np.array(names, object)[variable])
            if role_of(header) and position not in table.roles.values():
                header = f"input_{header}"  # as a satellite's height, it would be read as a level
            if position not in replaced:
                columns[header] = cells
        return columns | ({"error_std": std} if self.states_errors else {})


def _request(state: Any, observations: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    for name in stated(options).keys() - {*OPTIONS, "seed"}:
        detail = unknown_name("option", name, OPTIONS)
        if name in KEYWORDS:
            detail = f"{name} is for an analysis, and has no bearing on observing a state."
        raise InputError(detail, field=name)
    request = {"background": state, "observations": observations, **options}
    if isinstance(state, list | tuple) and len(state) > 1:
        request["member_of"] = [0] * len(state)
    return request


def observe(
    state: Any,
    observations: Any,
    *,
    noise: bool = False,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Simulate observations of one state.

    Parameters
    ----------
    state
        An xarray object, or the path or the paths of one state's files.
    observations
        A DataFrame, or the paths of tables. A column `value` is replaced, and need not be there.
    noise
        Add a draw of each observation's error.
    seed
        For the noise. By default one is drawn.
    out
        A CSV file to write.
    **options
        Those of an analysis that bear on H or on the errors, such as `grid`, `operators`, `table`
        and `obs_std`.

    Returns
    -------
    DataFrame
        The tables' rows, with `value` in the units that they state, and NaN where the state has
        none. Errors that the options give are in `error_std`. `attrs` has the `warnings` and the `seed`.

    Examples
    --------
    >>> import pandas as pd
    >>> import xarray as xr
    >>> state = xr.Dataset({"h": ("x", [0.0, 10.0])}, {"x": [0, 1]})
    >>> observe(state, pd.DataFrame({"variable": "h", "x": [0.25, 0.5]})).value.tolist()
    [2.5, 5.0]
    """
    import pandas as pd

    if seed is not None and not noise:
        raise UnsupportedError("A seed has no use without noise.", field="seed")
    if out is not None and Path(out).suffix.lower() != ".csv":
        raise InputError(
            f"The output is {quoted(str(out))}, but it must be a .csv file.", field="out"
        )
    request, limits = (
        _request(state, observations, options | {"seed": seed}),
        Limits.of_this_process(),
    )
    inputs = gather(request, limits)
    files = [source.path for source in inputs.sources if source.path]
    with Publication(files) as publication:
        publication.check(targets := [] if out is None else [Path(out)])
        reader = _Observer(inputs, limits, needs_errors=noise)
        rows, values = reader.observed()
        if noise:
            seed = draw_seed() if seed is None else seed
            values = reader.with_noise(values, rows.error, seed)
        columns = reader.filled(rows, values)
        for draft in publication.drafts(targets):
            with draft.open("wb") as file:
                write_csv(
                    file, list(columns), zip(*(c.tolist() for c in columns.values()), strict=True)
                )
    frame = pd.DataFrame(columns)
    warnings = [{"code": code, "message": message} for code, message in reader.notices.items()]
    frame.attrs = {"warnings": warnings, "seed": seed}
    return frame
