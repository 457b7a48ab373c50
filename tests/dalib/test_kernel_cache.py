"""The installed code runs, wherever its machine code can be kept."""

import fcntl
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

import dalib
from dalib.kernels import compiler

KERNEL = """
from dalib.kernels.compiler import kernel
from dalib.kernels.called import number

@kernel
def answer():
    return number()
"""
CALLED = "from dalib.kernels.compiler import helper\n@helper\ndef number():\n    return {}\n"
SCRIPT = "from dalib.kernels.calling import answer as a; print(a(), len(a.stats.cache_hits))"


@pytest.fixture
def run(tmp_path):
    """In an installation that cannot be written to, even by root, and with no home."""
    shutil.copytree(
        Path(dalib.__file__).parent, tmp_path / "dalib", ignore=lambda *_: ["__pycache__"]
    )
    kernels = tmp_path / "dalib" / "kernels"
    (kernels / "__pycache__").touch()
    (kernels / "calling.py").write_text(KERNEL)

    def run(number, **env):
        if number is not None:
            (kernels / "called.py").write_text(CALLED.format(number))
        env = {"HOME": os.devnull, "TMPDIR": str(tmp_path)} | env
        found = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=env)
        return tuple(map(int, found.split()))

    return run


@pytest.mark.slow
def test_an_upgrade_of_what_a_kernel_calls_takes_effect(run, tmp_path):
    assert [run(1), run(1), run(2)] == [(1, 0), (1, 1), (2, 0)]
    for path in tmp_path.glob("assimd-kernels-*/*/*"):
        path.write_bytes(path.read_bytes()[:100])
    assert [run(2), run(2)] == [(2, 0), (2, 1)]


@pytest.mark.slow
def test_unlike_processors_and_other_accounts_share_no_code(run, tmp_path):
    assert [run(1), run(1, NUMBA_CPU_NAME="generic"), run(1)] == [(1, 0), (1, 0), (1, 1)]
    (folder,) = tmp_path.glob("assimd-kernels-*")
    assert len(list(folder.iterdir())) == 2
    folder.chmod(0o777)
    assert run(1) == (1, 0)


@pytest.mark.slow
def test_of_processes_that_need_a_kernel_at_once_one_compiles_it(run, tmp_path):
    (tmp_path / "dalib/kernels/called.py").write_text(CALLED.format(1))
    with ThreadPoolExecutor() as pool:
        assert sorted(pool.map(run, [None] * 3)) == [(1, 0), (1, 1), (1, 1)]


def test_nobody_waits_for_a_process_that_gives_way(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def take_lock_meanwhile():
        with compiler.Cache(take_lock_meanwhile).turn(), next(tmp_path.glob("*/*")).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)

    with pytest.raises(BlockingIOError):
        take_lock_meanwhile()
    monkeypatch.setattr(compiler.conduct, "gives_way", True)
    take_lock_meanwhile()


@pytest.mark.slow
def test_each_kernel_can_be_the_first_that_a_process_compiles():
    """numba reuses parts of earlier kernels, some of which it cannot build within an `inner`."""
    warm_up = "from assimd.compiling import compile_kernels; compile_kernels()"
    script = """
import multiprocessing, numba
from dalib.kernels.compiler import KERNELS

def compile_alone(kernel):
    numba.jit(kernel.signatures[0], **kernel.targetoptions)(kernel.py_func)

assert KERNELS and not any(kernel.stats.cache_misses for kernel in KERNELS)
failed = []
for kernel in KERNELS:
    process = multiprocessing.get_context("fork").Process(target=compile_alone, args=[kernel])
    process.start()
    process.join()
    if process.exitcode:
        failed.append(kernel.__name__)
assert not failed, failed
"""
    for code in warm_up, warm_up + script:  # the second loads all, and so has compiled nothing
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
