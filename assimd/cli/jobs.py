"""`assimd jobs`."""

from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from assimd import Client
from assimd.cli import options
from assimd.cli.display import print_json, print_table
from assimd.cli.options import flag
from assimd.cli.running import RemoteResult, publishing
from dalib.files.saving import Outputs

app = typer.Typer(help="List, watch, fetch, cancel and delete jobs.", rich_markup_mode=None)

Id = Annotated[str, typer.Argument(metavar="ID")]


def _show(info: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(info)
    else:
        shown = info | {"error": info["error"] and info["error"]["detail"]}
        print_table(["job", shown.pop("id")], shown.items())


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
    status: Annotated[str | None, flag("queued, running, succeeded, failed or cancelled.")] = None,
    kind: Annotated[str | None, flag("Such as analysis or experiment.")] = None,
    label: Annotated[str | None, flag("A part of their label.")] = None,
    series: Annotated[str | None, flag("Only the cycles of this series.")] = None,
    limit: Annotated[int, flag("Show at most this many.", min=1)] = 20,
    url: options.Url = None,
    as_json: options.AsJson = False,
) -> None:
    """List jobs, newest first."""
    with Client(url) as client:
        jobs = list(islice(client.jobs(status, kind, label, series), limit))
    if as_json:
        print_json(jobs)
        return
    rows = []
    for job in jobs:
        done, created = f"{job['progress']:.0%}", job["created_at"][:19]
        rows.append([job["id"], job["kind"], job["status"], done, created, job["label"]])
    print_table(["id", "kind", "status", "done", "created (UTC)", "label"], rows)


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
        flag("A .nc, .npz, .json, .csv or .zip file, or a pattern for members.", "--output", "-o"),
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
    files = Outputs(outputs, plot_files)
    with Client(url) as client:
        finished = RemoteResult(client.job(job_id))
        with publishing(files.publication):
            files.draft(finished)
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
