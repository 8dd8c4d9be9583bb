"""``gapless export``: a reconstruction as a video, an image or OME-TIFF."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.batch_options import FramesOption
from gapless.app.cli.options import OverwriteOption


def register(cli: typer.Typer) -> None:
    example = "Example: gapless export recon.ome.zarr worm.mp4 --tracks results --follow 7"
    cli.command(epilog=example)(export)


def export(
    reconstruction: Annotated[
        Path,
        typer.Argument(metavar="RECON", help="A reconstruction, or any results folder."),
    ],
    out: Annotated[Path, typer.Argument(metavar="OUT", help="Ends in .mp4, .ome.tif or .png.")],
    tracks: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER|CSV", help="Draw the tracks of these results."),
    ] = None,
    follow: Annotated[
        int | None, typer.Option(metavar="ID", help="Stay close on the animal with this track ID.")
    ] = None,
    frames: FramesOption = None,
    region_um: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(
            "--region", metavar="TOP LEFT BOTTOM RIGHT", help="In sample µm. Default: the field."
        ),
    ] = None,
    figure: Annotated[
        str,
        typer.Option(
            metavar="frame|projection|strip",
            help="PNG: the first chosen frame, all coloured by time, or one animal's close-ups.",
        ),
    ] = "frame",
    size_px: Annotated[
        int | None, typer.Option("--size", metavar="PIXELS", help="MP4 and PNG: the longer side.")
    ] = None,
    fps: Annotated[
        float | None, typer.Option(help="MP4: how fast it plays. Default: real time, from 5 to 30.")
    ] = None,
    level: Annotated[int, typer.Option(help="OME-TIFF: each level halves the resolution.")] = 0,
    overwrite: OverwriteOption = False,
) -> None:
    """Export a reconstruction as MP4, as OME-TIFF for Fiji, or as PNG."""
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
            size_px=size_px,
            fps=fps,
            level=level,
            overwrite=overwrite,
            progress=progress,
        )
    results.print(f"Wrote {out}")
