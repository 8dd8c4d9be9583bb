"""``gapless track``."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.batch_options import PresetOption, RegionsOption, SetOption
from gapless.app.cli.options import OverwriteOption, expert_option

_EXAMPLE = (
    "Examples: gapless track plate.ome.zarr results; gapless track worms.mp4 results --pixel-um 12"
)


def register(cli: typer.Typer) -> None:
    @cli.command(epilog=_EXAMPLE)
    def track(
        reconstruction: Annotated[
            Path,
            typer.Argument(
                metavar="IMAGES",
                help="An OME-Zarr from reconstruct, or any video: MP4, AVI, a TIFF stack "
                "or a folder of frames.",
            ),
        ],
        folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the tables go.")],
        preset: PresetOption = None,
        changes: SetOption = None,
        overwrite: OverwriteOption = False,
        pixel_um: Annotated[
            float | None, typer.Option(help="A video's pixel size at the specimen.")
        ] = None,
        fps: Annotated[
            float | None,
            typer.Option(help="The rate of filming, if a video's file lacks it or is wrong."),
        ] = None,
        polarity: Annotated[
            str | None,
            expert_option(metavar="dark|bright", help="A video's animals. Default: measured."),
        ] = None,
        regions: RegionsOption = None,
    ) -> None:
        """Follow the animals in a reconstruction or video; measure behaviour and pumping."""
        from gapless.app.cli.console import notices, print_metrics, progress_bars
        from gapless.app.pipelines import track as pipeline
        from gapless.tracking import TrackingSettings

        with progress_bars() as progress:
            results = pipeline.track(
                reconstruction,
                folder,
                settings=TrackingSettings.from_options(preset, changes),
                overwrite=overwrite,
                progress=progress,
                pixel_um=pixel_um,
                fps=fps,
                polarity=polarity,
                regions=regions,
            )
        for caveat in results.caveats:
            notices.print(caveat)
        population = results.population.items()
        known = {name: v for name, v in population if v == v and not name.startswith("sd_")}
        switches = len(results.doubtful_joins)
        print_metrics(known | {"doubtful_joins": switches, "results": folder}, as_json=False)
