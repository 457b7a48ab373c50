"""Measure on an otherwise idle machine. Each figure is printed beside its target."""

import argparse
import platform
import sys
from importlib import import_module
from pathlib import Path

from dalib.core.machine import available_cores

NAMES = (
    "files",
    "analysis",
    "service",
    "tiles",
    "operational",
    "serial",
    "start",
    "experiments",
    "inversion",
    "observations",
    "dashboard",
    "load",
    "faults",
    "cluster",
)


def main() -> int:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    about = f"of {', '.join(NAMES)}; by default the first four"
    parser.add_argument("names", nargs="*", metavar="NAME", help=about)
    about = "for `operational`: the folder of EnKF-C's programs, which is not run without it"
    parser.add_argument("--enkf-c", type=Path, metavar="FOLDER", help=about)
    arguments = parser.parse_args()
    names = arguments.names or NAMES[:4]
    if arguments.enkf_c and "operational" not in names:
        parser.error("--enkf-c is for the benchmark operational")
    if arguments.enkf_c and not (arguments.enkf_c / "enkf_calc").is_file():
        parser.error(f"{arguments.enkf_c} does not hold enkf_calc")
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    print(f"{platform.machine()}, {available_cores()} cores, Python {platform.python_version()}")
    misses = 0
    for name in names:
        module = import_module(f"benchmarks.{name}")
        print(f"\n{name}: {module.__doc__}")
        given = [arguments.enkf_c] if name == "operational" else []
        for line in module.measure(*given):
            print(line, flush=True)
            misses += line.holds is False
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
