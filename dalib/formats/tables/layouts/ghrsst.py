"""GHRSST's sea surface temperatures, L2P, L3 and L4, by its Data Specification (GDS) 1 and 2."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from dalib.core.types import Mask, Some
from dalib.formats.raw import RawFile, attr, dims_of, reading
from dalib.formats.tables import cf
from dalib.formats.tables.columns import Role
from dalib.formats.tables.flags import flagged_bad
from dalib.formats.tables.table import Column, Context, Instants
from dalib.formats.tables.wide import Cells, Measure, Records

# Of each of these lists, the first that a file has counts. GDS 1's spelling comes last.
_ADJUSTED = "adjusted_sea_surface_temperature"  # of an L3 file, whose bias is already removed
_TEMPERATURES = (_ADJUSTED, "sea_surface_temperature", "analysed_sst", "sst")
_BIASES = ("sses_bias", "SSES_bias_error")
_ERRORS = ("sses_standard_deviation", "analysis_error", "SSES_standard_deviation_error")
_QUALITIES = ("quality_level", "proximity_confidence")
_TELLING = {*_BIASES, *_ERRORS, "sst_dtime", "l2p_flags", "proximity_confidence"}

_ACCEPTABLE, _BEST = 4, 5  # quality levels
_LAND_OR_ICE = 0b110  # of the l2p_flags that all providers share


def _first(names: tuple[str, ...], variables: dict[str, xr.Variable]) -> str:
    return next((name for name in names if name in variables), "")


def _temperature(raw: RawFile) -> str:
    """The name of the product's temperature, also in a file where it was renamed."""
    by_meaning = (
        key
        for key, variable in raw.variables.items()
        if re.fullmatch(r"sea_surface_\w*temperature", attr(variable, "standard_name"))
    )
    return _first((*_TEMPERATURES, *by_meaning), raw.variables)


def recognises(raw: RawFile) -> bool:
    names = raw.variables.keys()
    is_declared = "gds_version_id" in map(str.lower, raw.attrs)
    is_graded = names >= {"sea_surface_temperature", "quality_level"}
    return bool(_temperature(raw) and (is_declared or is_graded or names & _TELLING))


def _is_poor(quality: xr.Variable, name: str) -> Mask:
    """Levels 2 and 3 are each provider's to define. They count only where it calls them usable."""
    usable = [_ACCEPTABLE, _BEST]
    meanings = attr(quality, "flag_meanings").split()[::-1]  # from the best down
    for level, meaning in zip(range(_BEST, 1, -1), meanings, strict=False):
        if re.search(r"(?<![a-z])(?<!not_)(use?able|acceptable|good)", meaning.lower()):
            usable.append(level)
    return ~np.isin(quality.values.reshape(-1), usable)


def _is_condemned(flags: xr.Variable, name: str) -> Mask:
    bits = np.nan_to_num(flags.values.reshape(-1)).astype(np.int32)
    is_known = bits != flags.attrs.get("_FillValue")
    if name == "rejection_flag":  # of GDS 1, where every bit is a reason
        return is_known & (bits != 0)
    return is_known & (bits & _LAND_OR_ICE != 0) | flagged_bad(flags)


class _Product:
    """The pixels of one file."""

    def __init__(self, group: cf.Group, key: str) -> None:
        self._group, self._samples, self._key = group, group.samples, key
        self._variables = group.variables

    def _values(self, rows: Some) -> Column:
        values = self._samples.numbers(self._key, rows)
        if self._key != _ADJUSTED and (bias := _first(_BIASES, self._variables)):
            return values - np.nan_to_num(self._samples.numbers(bias, rows))
        return values

    def _flagged(self, rows: Some) -> Mask:
        bad = self._group.flagged(self._key, rows)
        if quality := _first(_QUALITIES, self._variables):
            bad |= self._samples.numbers(quality, rows, _is_poor)
        if flags := _first(("l2p_flags", "rejection_flag"), self._variables):
            bad |= self._samples.numbers(flags, rows, _is_condemned)
        return bad

    def times(self, rows: Some) -> Column:
        """The file's time, and each pixel's seconds after it."""
        times = self._samples.column(self._group.roles["time"])[0](rows)
        if not isinstance(times, Instants):
            return times
        seconds = np.nan_to_num(self._samples.numbers("sst_dtime", rows))
        return Instants(times.hours + seconds / 3600, times.calendar)

    def temperature(self) -> Measure:
        of_adjusted = ("adjusted_standard_deviation_error",) if self._key == _ADJUSTED else ()
        beside: dict[Role, tuple[Cells, str]] = {}
        if error := _first((*of_adjusted, *_ERRORS), self._variables):
            beside["error_std"] = self._samples.column(error)
        if quality := _first(_QUALITIES, self._variables):
            beside["qc"] = self._samples.column(quality)
        plain = self._group.measure(self._key)
        return replace(
            plain,
            values=self._values,
            # Skin, subskin or foundation, if the background has that very one.
            meanings=(*plain.meanings, "sea_surface_temperature"),
            beside=plain.beside | beside,
            flagged=self._flagged,
        )

    def side_field(self, key: str) -> Measure:
        return replace(self._group.measure(key), flagged=self._flagged)


def read(raw: RawFile, name: str, context: Context) -> list[Records]:
    """Read the temperature. Wind, ice and the like mostly come from models, and must be asked for."""
    key, options = _temperature(raw), context.options
    with reading(name, "a GHRSST file"):
        group = cf.Group(raw, dims_of(raw.variables[key]), name, context)
        product, wide = _Product(group, key), group.wide([])
        wide.measures = [product.temperature()]
        for other in group.variables:
            is_asked = options.for_header(options.values, other) or options.variables.get(other)
            if is_asked and other != key:
                wide.measures.append(product.side_field(other))
    if "time" in group.roles and "sst_dtime" in group.variables:
        wide.columns[group.roles["time"]] = product.times, ""
    wide.defaults = replace(wide.defaults, max_qc=_BEST)
    return [wide]
