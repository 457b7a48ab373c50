"""`assimd experiment`."""

from pathlib import Path
from typing import Annotated

import typer

from assimd.cli import options
from assimd.cli.display import print_json, print_table
from assimd.cli.experiment_tables import print_experiment
from assimd.cli.running import Order
from dalib.core.dotted import assigned


def experiment(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="PRESET_OR_FILE",
            help="A preset's name, or a JSON file. With none, list the presets.",
        ),
    ] = None,
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output", "-o", help="A .json or .npz file, or .csv for the table. Repeatable."
        ),
    ] = None,
    cycles: Annotated[int | None, typer.Option(help="In place of the request's.")] = None,
    repeats: Annotated[int | None, typer.Option(help="In place of the request's.")] = None,
    typed: options.Assignments = None,
    seed: options.Seed = None,
    plots: options.Plots = None,
    plot_format: options.PlotFormat = None,
    local: options.Local = False,
    url: options.Url = None,
    label: options.Label = None,
    no_wait: options.NoWait = False,
    as_json: options.AsJson = False,
) -> None:
    """Run an experiment, and print its table."""
    if source is None:
        from dalib.experiments.presets import presets

        listed = [
            {"name": name, "description": preset["description"]}
            for name, preset in presets().items()
        ]
        return (
            print_json(listed)
            if as_json
            else print_table(["preset", "description"], (list(p.values()) for p in listed))
        )
    is_file = Path(source).is_file() or source.endswith(".json")
    request = options.read_spec(Path(source)) if is_file else {"preset": source}
    request = assigned(
        request, options.assignments({"cycles": cycles, "repeats": repeats, "seed": seed}, typed)
    )
    Order(
        "experiment",
        "experiments",
        [],
        request,
        [Path(source)] if is_file else [],
        options.outputs(output),
        options.plot_files(plots, plot_format),
        url,
        label,
        local,
        no_wait,
    ).carry_out(print_json if as_json else print_experiment)
    return None
