import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.server import environment

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def errors_of(server, tmp_path):
    def run(*command, needs=()):
        for tool in needs:
            if not shutil.which(tool):
                pytest.skip(f"{tool} is not installed")
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            cwd=tmp_path,
            env=environment(url=server.url),
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        return [
            float(number)
            for number in re.findall(r'(?:RMSE|"analysis_mean":\[) *([\d.]+)', done.stdout)
        ]

    return run


def test_curl(errors_of, tmp_path):
    assert errors_of("sh", EXAMPLES / "curl.sh", needs=["curl"]) == [pytest.approx(0.2)]
    assert (tmp_path / "feedback.csv").read_text().count(",used") == 2


def test_xarray(errors_of):
    before, after = errors_of(sys.executable, EXAMPLES / "with_xarray.py")
    assert after < 0.6 * before


@pytest.mark.ci
def test_a_model_of_its_own_stays_on_the_truth(errors_of):
    assimilating, free = errors_of(sys.executable, EXAMPLES / "cycle_own_model.py")
    assert assimilating < 0.3 < 1 < free


@pytest.mark.ci
def test_fortran(errors_of):
    errors_of(
        "gfortran", "-o", "model", EXAMPLES / "fortran" / "model.f90", needs=["gfortran", "curl"]
    )
    (error,) = errors_of("./model")
    assert error < 0.5


def test_the_positive_prior_locates_a_release_better_than_the_gaussian(errors_of, tmp_path):
    gaussian, positive = errors_of(sys.executable, EXAMPLES / "tracer_release.py")
    assert positive < 0.7 * gaussian
    assert (tmp_path / "tracer_release.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.ci
def test_three_filters_on_a_plain_function_in_under_25_lines(errors_of, tmp_path):
    assert len((EXAMPLES / "notebook.py").read_text().splitlines()) < 25
    errors_of(sys.executable, EXAMPLES / "notebook.py")
    assert (tmp_path / "sweep.pdf").read_bytes().startswith(b"%PDF")
