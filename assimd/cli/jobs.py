"""`assimd jobs`."""

from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from assimd import Client
from assimd.cli import options
from assimd.cli.display import print_json, print_table
from assimd.cli.running import publishing
from assimd.cli.saving import RemoteResult, Saving, check_outputs
from dalib.files.publishing.publisher import Publication

app = typer.Typer(help="List, watch, fetch, cancel and delete jobs.", rich_markup_mode=None)

Id = Annotated[str, typer.Argument(metavar="ID")]


def _show(info: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(info)
    else:
        print_table(
            ["job", info["id"]],
            list((info | {"error": info["error"] and info["error"]["detail"]}).items())[1:],
        )


@app.callback(invoke_without_command=True)
def _default(
    context: typer.Context, url: options.Url = None, as_json: options.AsJson = False
) -> None:
    if context.invoked_subcommand is None:
        list_jobs(url=url, as_json=as_json)
    elif url or as_json:
        raise typer.BadParameter(f"put --url and --json after `{context.invoked_subcommand}`")


@app.command("list")
def list_jobs(
    status: Annotated[
        str | None, typer.Option(help="queued, running, succeeded, failed or cancelled.")
    ] = None,
    kind: Annotated[str | None, typer.Option(help="Such as analysis or experiment.")] = None,
    label: Annotated[str | None, typer.Option(help="A part of their label.")] = None,
    series: Annotated[str | None, typer.Option(help="That they are cycles of.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="Show at most this many.")] = 20,
    url: options.Url = None,
    as_json: options.AsJson = False,
) -> None:
    """List jobs, newest first."""
    with Client(url) as client:
        jobs = list(islice(client.jobs(status, kind, label, series), limit))
    if as_json:
        print_json(jobs)
        return
    print_table(
        ["id", "kind", "status", "done", "created (UTC)", "label"],
        (
            [
                j["id"],
                j["kind"],
                j["status"],
                f"{j['progress']:.0%}",
                j["created_at"][:19],
                j["label"],
            ]
            for j in jobs
        ),
    )


@app.command()
def show(job_id: Id, url: options.Url = None, as_json: options.AsJson = False) -> None:
    """Show one job."""
    with Client(url) as client:
        _show(client.job(job_id).info(), as_json)


@app.command()
def wait(job_id: Id, url: options.Url = None, as_json: options.AsJson = False) -> None:
    """Wait for a job. Exits with 1 unless it succeeds."""
    with Client(url) as client:
        _show(info := client.job(job_id).wait(), as_json)
    raise typer.Exit(int(info["status"] != "succeeded"))


@app.command()
def result(
    job_id: Id,
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output",
            "-o",
            help="A .nc, .npz, .json, .csv or .zip file, or a pattern for members.",
        ),
    ] = None,
    summary: options.Summary = None,
    feedback: options.Feedback = None,
    increments: options.Increments = None,
    plots: options.Plots = None,
    plot_format: options.PlotFormat = None,
    url: options.Url = None,
) -> None:
    """Wait for a job and save its result. With no file named, print it without its arrays."""
    outputs = options.outputs(output, summary, feedback, increments)
    plot_files = options.plot_files(plots, plot_format)
    publication = Publication()
    check_outputs(publication, outputs, plot_files, [])
    with Client(url) as client:
        finished = RemoteResult(client.job(job_id))
        with publishing(publication):
            Saving(publication, finished).save(outputs, plot_files)
    if not (outputs or plots):
        print_json(finished.summary())


@app.command()
def cancel(job_id: Id, url: options.Url = None, as_json: options.AsJson = False) -> None:
    """Stop a job."""
    with Client(url) as client:
        _show(client.job(job_id).cancel(), as_json)


@app.command()
def delete(
    job_ids: Annotated[list[str], typer.Argument(metavar="ID...")], url: options.Url = None
) -> None:
    """Remove jobs with their files."""
    with Client(url) as client:
        for job_id in job_ids:
            client.job(job_id).delete()
