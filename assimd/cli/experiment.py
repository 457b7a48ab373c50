"""`assimd experiment`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from assimd.cli import options
from assimd.cli.display import print_json, print_table, print_warnings, printable
from assimd.cli.running import Order
from dalib.core.dotted import assigned

_COLUMNS = (
    "rmse", "rmse_time_mean", "smoothed_rmse", "spread", "crps", "blow_ups", "lost_truth", "l2",
    "third_moment_error", "growth_rate", "saturation_exponent", "lyapunov_exponent", "negentropy",
    "edgeworth", "marginal_1",
)  # fmt: skip
_VERDICTS = {True: "yes", False: "NO", None: ""}


def _with_error(value: Any, error: float | None) -> Any:
    return value if value is None or error is None else f"{value:.4g} ± {error:.2g}"


def _print(result: dict[str, Any]) -> None:
    print_warnings(result["warnings"])
    runs = result["runs"]
    columns = [name for name in _COLUMNS if any(name in run for run in runs)]
    print_table(
        ["run", *columns],
        (
            [run["label"], *(_with_error(run.get(c), run.get(f"{c}_se")) for c in columns)]
            for run in runs
        ),
    )
    figures = ("truth", "mean", "rmse", "spread")
    if estimated := [
        [run["label"], name, *map(own.get, figures)]
        for run in runs
        for name, own in run.get("parameters", {}).items()
    ]:
        print()
        print_table(["run", "option", *figures], estimated)
    if len(runs) > 1 and result.get("best"):
        print(f"\nBest: {printable(result['best']['label'])}")
    if published := result["published"]:
        print(
            f"\nBeside {published['source']}"
            + ("" if published["full_length"] else " (from a shortened run)")
        )
        if figures := published["figures"]:
            print_table(
                ["run", "quantity", "published", "measured", "within tolerance"],
                (
                    [
                        f["label"],
                        f["quantity"],
                        f["published"],
                        _with_error(f["measured"], f["se"]),
                        _VERDICTS[f["within"]],
                    ]
                    for f in figures
                ),
            )
        if claims := published["claims"]:
            print_table(
                ["claim", "holds"],
                ([claim["claim"], _VERDICTS[claim["holds"]]] for claim in claims),
            )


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
    result = Order(
        "experiment",
        "experiments",
        [],
        request,
        options.outputs(output),
        options.plot_files(plots, plot_format),
        url,
        label,
        local,
        no_wait,
    ).carry_out()
    if result is not None:
        (print_json if as_json else _print)(result)
    return None
