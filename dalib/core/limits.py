"""How large a job may be. The library, `--local` and the server refuse by the same rules."""

import os
import resource
from typing import Self

from pydantic import ByteSize, Field

from dalib.core.errors import InputError, TooLarge
from dalib.core.machine import available_memory
from dalib.core.options import Options

CHUNK_BYTES = 4096  # the least that a chunk counts for, since each takes time however small it is
_RESERVE = 5 * 10**8  # bytes, for the processes that do not compute
_OBSERVATION_BYTES = 300  # from its file to its match with the background, as measured


def memory_for_jobs(sharers: int = 1) -> int:
    """The bytes that a job may take, where so many processes share this machine's memory."""
    total, (cap, _) = available_memory(), resource.getrlimit(resource.RLIMIT_AS)  # `ulimit -v`
    share = max(total * 8 // 10 - _RESERVE, total * 4 // 10) // sharers
    return share if cap == resource.RLIM_INFINITY else min(share, cap)


class Limits(Options):
    """Each limit is also a setting of the server, and the environment variable ASSIMD_<NAME>."""

    max_text_bytes: ByteSize = ByteSize(10**9)  # of JSON or a text table, which is read whole
    max_unpacked_bytes: ByteSize = ByteSize(64 * 10**9)  # of the arrays that a file declares
    max_json_depth: int = Field(32, ge=4, le=200)
    max_job_memory: ByteSize | None = None  # by default a share of the machine's
    max_experiment_runs: int = Field(20_000, ge=1)  # filters x sweep points x repeats
    max_experiment_work: float = Field(1e13, gt=0)  # values x members x steps, over all runs

    @classmethod
    def in_environment(cls) -> dict[str, str]:
        """Return the text of each field that an environment variable sets."""
        variables = {name.upper(): text for name, text in os.environ.items() if text}
        named = {name: f"ASSIMD_{name.upper()}" for name in cls.model_fields}
        return {name: variables[key] for name, key in named.items() if key in variables}

    @classmethod
    def of_this_process(cls) -> Self:
        """The limits that the environment sets. By default a job may fill the machine's memory."""
        try:
            return cls.parse({"max_job_memory": memory_for_jobs()} | cls.in_environment())
        except InputError as error:
            raise error.about(f"ASSIMD_{(error.field or '').upper()}") from None

    def beyond(self, limit: str, what: str) -> str:
        """Return the message for an amount over the limit of that name, which `what` begins."""
        return f"{what}, over the limit of {getattr(self, limit):,.12g} (ASSIMD_{limit.upper()})."

    def check(self, limit: str, amount: float, what: str) -> None:
        """Refuse an amount that is over the limit of that name."""
        if (most := getattr(self, limit)) is not None and amount > most:
            kind = TooLarge if limit.endswith("_bytes") else InputError
            raise kind(self.beyond(limit, what), code=limit)

    def check_text(self, size: int, name: str, advice: str = "") -> None:
        self.check("max_text_bytes", size, f"{advice}{name} has {size:,} bytes of text")

    def check_unpacked(self, size: int, what: str) -> None:
        self.check("max_unpacked_bytes", size, f"{what} {size:,} bytes")

    def check_declared(self, size: int, name: str, on_disk: bool) -> None:
        """Refuse a file whose arrays are too large: to unpack, or unless they stay `on_disk` to hold."""
        self.check_unpacked(size, f"{name} declares")
        if not on_disk:
            self.check_memory(size, f"The variables of {name}")

    def check_memory(self, size: float, subject: str) -> None:
        shown = min(size, 1e300)  # a product of declared sizes may be beyond any float
        self.check("max_job_memory", size, f"{subject} would need about {shown:.2g} bytes")

    def check_observations(self, count: int, name: str) -> None:
        self.check_memory(_OBSERVATION_BYTES * count, f"The {count:,} observations of {name}")
