"""``gapless characterize``"""

import json
from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.console import notices, print_metrics, progress_bars, results
from gapless.app.cli.options import InstrumentOption, JsonOption, OverwriteOption, expert_option
from gapless.app.cli.tables import print_rows


def register(cli: typer.Typer) -> None:
    cli.command(epilog="Example: gapless characterize stack.ome.zarr --plot maps.png")(characterize)


def characterize(
    stacks: Annotated[list[Path], typer.Argument(help="Z-stacks of a target, from acquire.")],
    instrument: InstrumentOption = None,
    window: Annotated[
        float, expert_option(help="The share of a sensor's height and width that is used.")
    ] = 0.5,
    first_group: Annotated[
        int, typer.Option(help="The coarsest whole USAF group within that window.")
    ] = 6,
    per_sensor: Annotated[bool, typer.Option("--per-sensor", help="List every sensor.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="P.png", help="The maps. Default: characterize.png, numbered if taken."
        ),
    ] = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Measure best focus, field curvature, depth of field and resolution over the field."""
    from gapless.app.characterization import characterize
    from gapless.app.design.outputs import unused_plot_name

    plot = plot or unused_plot_name("characterize")
    with progress_bars() as progress:
        result = characterize(
            stacks,
            instrument=instrument,
            window=window,
            first_group=first_group,
            plot=plot,
            overwrite=overwrite,
            progress=progress,
        )
    metrics, sensors = result.figures(), json.loads(result.sensors.to_json(orient="records"))
    if as_json:
        print_metrics(metrics | {"sensors": sensors}, as_json=True)
    else:
        if per_sensor:
            print_rows([{k: row[k] for k in row if k not in ("y_um", "x_um")} for row in sensors])
        shown = {
            name: "not measured" if value is None else round(value, 2)
            for name, value in metrics.items()
        }
        print_metrics(shown, as_json=False)
        for sentence in result.advice():
            results.print(sentence)
    notices.print(f"Wrote {plot}")
