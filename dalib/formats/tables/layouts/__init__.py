"""NetCDF files of observations that need more than the CF conventions: a module for each provider.

A module recognises every variant of its provider's files, and refuses those that it cannot read.
"""

from collections.abc import Callable

from dalib.formats.raw import RawFile
from dalib.formats.tables.layouts import argo, ghrsst, gtspp, ioda, madis, roms
from dalib.formats.tables.table import Context
from dalib.formats.tables.wide import Records

# The first that recognises a file reads it.
LAYOUTS: dict[Callable[[RawFile], bool], Callable[[RawFile, str, Context], list[Records]]] = {
    ioda.recognises: ioda.read,
    argo.recognises: argo.read,
    gtspp.recognises: gtspp.read,
    roms.recognises: roms.read,
    ghrsst.recognises: ghrsst.read,
    madis.recognises: madis.read,
}
