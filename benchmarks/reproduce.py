"""Run presets at full length through a server, and rewrite their sections under docs/results.

    scripts/reproduce [PRESET ...] [--url URL] [--keep DIR]

With no preset named, all run but those whose model is not installed. The words about each difference
are in benchmarks/results/papers.json: bring them into line with what the runs give.
"""

import argparse
import json
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from assimd import Client, InvalidRequest
from benchmarks.results import pages
from dalib.experiments.presets import expand, presets
from tests.support.server import Server


def is_kept(folder: Path, name: str) -> bool:
    """Whether the folder has a result of the preset as it is now."""
    if not (path := folder / f"{name}.json").exists():
        return False
    return bool(json.loads(path.read_text())["provenance"]["request"] == expand({"preset": name}))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PRESET")
    parser.add_argument("--url", help="use this server, and do not start one")
    parser.add_argument(
        "--keep", type=Path, help="keep results here, and reuse those of unchanged presets"
    )
    arguments, results = parser.parse_args(), {}
    with ExitStack() as stack:
        folder = arguments.keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(exist_ok=True)
        names, jobs = arguments.names or list(presets()), {}
        if absent := [name for name in names if not is_kept(folder, name)]:
            url = (
                arguments.url
                or stack.enter_context(
                    Server(stack.enter_context(tempfile.TemporaryDirectory()))
                ).url
            )
            client = stack.enter_context(Client(url))
            for name in absent:
                try:
                    jobs[name] = client.submit("experiments", {"preset": name, "label": name})
                except InvalidRequest as error:
                    print(f"{name} is left as it is: {error}", file=sys.stderr)
                    names.remove(name)
        for name in names:
            if name in jobs:
                (folder / f"{name}.json").write_text(json.dumps(jobs[name].summary()))
            results[name] = json.loads((folder / f"{name}.json").read_text())
            print(name, "is done", flush=True)

    misses = pages.write(results)
    print(f"Something does not hold in: {', '.join(misses)}" if misses else "All of it holds.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
