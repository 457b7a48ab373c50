"""What a new process loads, and when."""

import subprocess
import sys

_AT_ONCE = """
import gc, sys
from concurrent.futures import ThreadPoolExecutor
from dalib.analysis.options import AnalysisOptions
from dalib.filters import METHODS

def first_use(_):
    gc.callbacks.append(lambda *_: sum(range(9)))  # which lets threads change inside the parser
    return AnalysisOptions.parse({"method": "enkf"}), [method.describe() for method in METHODS]

sys.setswitchinterval(1e-6)
first, *others = ThreadPoolExecutor(8).map(first_use, range(8))
assert all(other == first for other in others)
print(first[1][0]["options"]["rotate"]["description"])
"""
_SMALLEST = """
import sys
from assimd.cli.main import app

app(["analyse", *sys.argv[1:], "--local"], standalone_mode=False)
print(*sys.modules)
"""


def run(*arguments, cwd=None):
    return subprocess.check_output([sys.executable, "-c", *arguments], text=True, cwd=cwd)


def test_options_may_first_be_used_by_many_threads_at_once():
    assert run(_AT_ONCE).startswith("Rotate the analysis members")


def test_the_smallest_local_analysis_loads_nothing_heavy_that_it_does_not_need(tmp_path):
    path = tmp_path / "request.json"
    path.write_text('{"background": [[-1], [0], [1]], "observations": [1], "obs_std": 2}')
    loaded = set(run(_SMALLEST, path).split())
    of_scipy = {f"scipy.{name}" for name in ("stats", "optimize", "spatial", "special")}
    assert "numba" in loaded
    assert not loaded & {"httpx", "xarray", "pandas", "matplotlib", "redis", *of_scipy}
    assert "asyncio" not in loaded
