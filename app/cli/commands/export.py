"""``gapless export``: a reconstruction as a video, an image or OME-TIFF."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.batch_options import FramesOption
from gapless.app.cli.options import OverwriteOption, expert_option


def register(cli: typer.Typer) -> None:
    examples = (
        "Examples: gapless export results figure.pdf --animal 3 --animal 7 --frames 100:140\n\n"
        "gapless export results worm.mp4 --follow 7"
    )
    cli.command(epilog=examples)(export)


def export(
    reconstruction: Annotated[
        Path, typer.Argument(metavar="RESULTS", help="A results folder, or a reconstruction.")
    ],
    out: Annotated[
        Path,
        typer.Argument(
            metavar="OUT", help="Ends in .mp4, .ome.tif or .png, or .pdf or .svg for the panels."
        ),
    ],
    frames: FramesOption = None,
    follow: Annotated[
        int | None, typer.Option(metavar="ID", help="Stay close on the animal with this track ID.")
    ] = None,
    animals: Annotated[
        list[int] | None,
        typer.Option("--animal", metavar="ID", help="Panels: number this animal. Repeat for more."),
    ] = None,
    region_um: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(
            "--region",
            metavar="T L B R",
            help="Top, left, bottom and right in sample µm. Default: the field.",
        ),
    ] = None,
    figure: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="PNG: frame (the default), projection, strip or panels."),
    ] = None,
    overwrite: OverwriteOption = False,
    tracks: Annotated[
        Path | None,
        expert_option(metavar="FOLDER|CSV", help="Draw these tracks on the images."),
    ] = None,
    recording: Annotated[
        Path | None,
        expert_option(metavar="RAW", help="Panels: the recording, if it has moved."),
    ] = None,
    size_px: Annotated[
        int | None,
        expert_option("--size", metavar="PIXELS", help="An image's longer side."),
    ] = None,
    fps: Annotated[
        float | None,
        expert_option(help="MP4: how fast it plays. Default: real time, from 5 to 30."),
    ] = None,
    level: Annotated[
        int,
        expert_option(help="OME-TIFF: each level halves the resolution."),
    ] = 0,
) -> None:
    """Export a paper's figure, a movie, an image, or OME-TIFF for Fiji."""
    from gapless.app.cli.console import progress_bars, results
    from gapless.app.export import export

    with progress_bars() as progress:
        export(
            reconstruction,
            out,
            tracks=tracks,
            follow=follow,
            frames=frames,
            region_um=region_um,
            figure=figure,
            animals=animals,
            recording=recording,
            size_px=size_px,
            fps=fps,
            level=level,
            overwrite=overwrite,
            progress=progress,
        )
    results.print(f"Wrote {out}")
