"""Measure on an otherwise idle machine. docs/performance.md says what each figure means."""

import argparse
import platform
import sys
from importlib import import_module

from dalib.core.machine import available_cores

NAMES = (
    "files",
    "analysis",
    "service",
    "tiles",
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
    names = parser.parse_args().names or NAMES[:4]
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    print(f"{platform.machine()}, {available_cores()} cores, Python {platform.python_version()}")
    misses = 0
    for name in names:
        print(f"\n{name}")
        for line in import_module(f"benchmarks.{name}").measure():
            print(line, flush=True)
            misses += line.holds is False
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
