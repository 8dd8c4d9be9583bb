"""``gapless track``."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.options import OverwriteOption

_EXAMPLE = "Example: gapless track plate.ome.zarr results --set length_um=700 --set width_um=40"


def register(cli: typer.Typer) -> None:
    @cli.command(epilog=_EXAMPLE)
    def track(
        reconstruction: Annotated[
            Path, typer.Argument(metavar="RECON", help="An OME-Zarr from reconstruct.")
        ],
        folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the tables go.")],
        preset: Annotated[
            str | None,
            typer.Option(
                metavar="adult|larva|pharynx",
                help="The animals. Default: adult in darkfield, pharynx in fluorescence.",
            ),
        ] = None,
        changes: Annotated[
            list[str] | None,
            typer.Option("--set", metavar="NAME=VALUE", help="Change a setting; may be repeated."),
        ] = None,
        overwrite: OverwriteOption = False,
    ) -> None:
        """Follow the animals in a reconstruction; measure posture, behaviour and pumping."""
        from gapless.app.cli.console import print_figures, progress_bars
        from gapless.app.pipelines import track as pipeline
        from gapless.errors import GaplessError
        from gapless.tracking import TrackingSettings

        values = TrackingSettings.preset(preset).model_dump() if preset else {}
        for change in changes or ():
            name, equals, value = change.partition("=")
            if not equals:
                raise GaplessError(f"--set {change} gives no value; write --set NAME=VALUE")
            values[name.strip().replace("-", "_")] = value.strip()
        with progress_bars() as progress:
            results = pipeline.track(
                reconstruction, folder, settings=values, overwrite=overwrite, progress=progress
            )
        known = {name: value for name, value in results.population.items() if value == value}
        doubts = len(results.doubtful_joins)
        print_figures(known | {"doubtful_joins": doubts, "results": folder}, as_json=False)
