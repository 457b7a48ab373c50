"""Compiling a kernel is not held against the job that needs it."""

import pytest

from workers.faults import Fault
from workers.process.child import Child
from workers.settings import Settings

SLOW, LARGE = "time.sleep(1.5)", "kept.append(b'x' * 400_000_000)"


@pytest.mark.parametrize(
    ("work", "limit"), [(SLOW, {"max_job_seconds": 1}), (LARGE, {"max_job_memory": "300MB"})]
)
def test_limits_leave_out_what_compiling_takes(work, limit):
    limits = Settings(**limit)
    child = Child(limits)

    def run(script):
        start = "import time\nfrom dalib.kernels.compiler import conduct\nkept = conduct.kept = []"
        child.call("builtins:exec", f"{start}\n{script}", {}, limits=limits)

    try:
        run(f"with conduct.around(): {work}\ntime.sleep(0.3)")
        with pytest.raises(Fault) as refused:
            run(f"{work}\n{work}\ntime.sleep(100 * len(kept))")
        assert [refused.value.code] == list(limit)
    finally:
        child.kill()
