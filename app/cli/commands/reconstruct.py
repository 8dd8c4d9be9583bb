"""``gapless reconstruct``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gapless.app.cli import batch_options as batch
from gapless.app.cli.console import progress_bars, results
from gapless.wording import counted


def register(cli: typer.Typer) -> None:
    @cli.command(
        epilog="Example: gapless reconstruct raw.ome.zarr field.ome.zarr --calibration today.toml"
    )
    @batch.with_reconstruction_options
    def reconstruct(
        source: batch.SourceArgument,
        out: Annotated[Path, typer.Argument(metavar="OUT", help="The OME-Zarr to write.")],
        **options: Any,
    ) -> None:
        """Recover the whole field from a recording."""
        from gapless.app.pipelines.reconstruct import reconstruct

        with progress_bars() as progress:
            result = reconstruct(source, out, progress=progress, **options)
        results.print(f"{out} holds {counted(len(result), 'frame')}.")
