"""The Python client of an assimd server.

The public names are those in `__all__`. Modules below this one are internal and may change.
"""

from assimd.client import Client
from assimd.errors import (
    AccessDenied,
    AssimdError,
    InvalidRequest,
    JobCancelled,
    JobFailed,
    LimitExceeded,
    NotFound,
    Unavailable,
    WaitTimeout,
)
from assimd.job import Job, Series
from dalib import Analysis, Result, __version__

__all__ = [
    "AccessDenied",
    "Analysis",
    "AssimdError",
    "Client",
    "InvalidRequest",
    "Job",
    "JobCancelled",
    "JobFailed",
    "LimitExceeded",
    "NotFound",
    "Result",
    "Series",
    "Unavailable",
    "WaitTimeout",
    "__version__",
]
