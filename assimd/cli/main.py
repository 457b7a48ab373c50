"""The `assimd` command."""

import atexit
import gc
import sys
from typing import Annotated

import typer

from assimd import AccessDenied, AssimdError, InvalidRequest, NotFound, Unavailable
from assimd.cli import (
    analyse,
    cycle,
    experiment,
    inspect,
    jobs,
    observe,
    perturb,
    sample,
    series,
    serve,
)
from assimd.cli.display import printable
from assimd.cli.options import flag
from dalib import DalibError, __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(serve.serve)
app.command()(serve.worker)
app.command("compile")(serve.compile_ahead)
app.command()(analyse.analyse)
app.command()(inspect.inspect)
app.command()(perturb.perturb)
app.command()(observe.observe)
app.command()(cycle.cycle)
app.command()(experiment.experiment)
app.command()(sample.sample)
app.add_typer(jobs.app, name="jobs")
app.add_typer(series.app, name="series")
app.add_typer(serve.keys, name="keys")
app.add_typer(serve.roots, name="roots")


def _exit_code(error: Exception) -> int:
    # The code of a refusal by a limit is the limit's name, here as at a server.
    if isinstance(error, AccessDenied) or str(getattr(error, "code", "")).startswith("max_"):
        return 4
    if isinstance(error, Unavailable):
        return 3
    return 2 if isinstance(error, InvalidRequest | NotFound | DalibError | OSError) else 1


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, flag("Show the version.", "--version", callback=_show_version)
    ] = False,
) -> None:
    """Ensemble data assimilation as a service.

    Exit codes: 0 done, 1 the job failed or was cancelled, 2 bad input, 3 no server, 4 refused for
    a key or a limit.
    """


def main() -> None:
    # Loading makes objects by the hundred thousand, and hardly any garbage. Looking for that, and
    # taking all apart at the end, would be over a tenth of a small analysis.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="assimd")
    except (AssimdError, DalibError, OSError) as error:
        print(f"assimd: {printable(error)}", file=sys.stderr)
        sys.exit(_exit_code(error))
    except MemoryError as error:
        print(f"assimd: The job needs more memory than there is. {error}", file=sys.stderr)
        sys.exit(1)
