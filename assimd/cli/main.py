"""The `assimd` command."""

import atexit
import gc
import sys
from typing import Annotated

import typer

from assimd import AccessDenied, AssimdError, InvalidRequest, LimitExceeded, NotFound, Unavailable
from assimd.cli import analyse, experiment, inspect, jobs, keys, roots, sample, series, serve
from assimd.cli.display import printable
from dalib import DalibError, __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    serve.serve,
    serve.worker,
    analyse.analyse,
    inspect.inspect,
    experiment.experiment,
    sample.sample,
):
    app.command()(command)
app.add_typer(jobs.app, name="jobs")
app.add_typer(series.app, name="series")
app.add_typer(keys.app, name="keys")
app.add_typer(roots.app, name="roots")

_EXIT_CODES: tuple[tuple[type[Exception] | tuple[type[Exception], ...], int], ...] = (
    ((InvalidRequest, NotFound, DalibError, OSError), 2),
    (Unavailable, 3),
    ((AccessDenied, LimitExceeded), 4),
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Ensemble data assimilation as a service.

    Exit codes: 0 done, 1 the job failed or was cancelled, 2 bad input, 3 no server, 4 refused for
    a key or a limit.
    """


def main() -> None:
    # Loading makes objects by the hundred thousand, and hardly any garbage. Looking for that, and
    # taking all apart at the end, would be a quarter of a small analysis.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]  # its own command line
    try:
        app(prog_name="assimd")
    except (AssimdError, DalibError, OSError) as error:
        print(f"assimd: {printable(error)}", file=sys.stderr)
        sys.exit(next((code for kinds, code in _EXIT_CODES if isinstance(error, kinds)), 1))
