"""ecCodes, which is an extra, for GRIB and BUFR."""

from dalib.core.errors import InputError

try:
    import eccodes
except (ImportError, RuntimeError):
    detail = "GRIB and BUFR need ecCodes, which is missing: install assimd with its extra grib."
    raise InputError(detail, code="missing_extra") from None

__all__ = ["CodesError", "eccodes"]

CodesError = eccodes.CodesInternalError
