"""``gapless reconstruct``."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli import batch_options as batch
from gapless.app.cli.console import progress_bars, results
from gapless.app.cli.options import (
    BackendOption,
    CalibrationOption,
    InstrumentOption,
    OverwriteOption,
)
from gapless.wording import counted


def register(cli: typer.Typer) -> None:
    @cli.command(
        epilog="Example: gapless reconstruct raw.ome.zarr field.ome.zarr --calibration today.toml"
    )
    def reconstruct(
        source: batch.SourceArgument,
        out: Annotated[Path, typer.Argument(metavar="OUT", help="The OME-Zarr to write.")],
        instrument: InstrumentOption = None,
        calibration: CalibrationOption = None,
        frames: batch.FramesOption = None,
        background: batch.BackgroundOption = None,
        solver: batch.SolverOption = None,
        l1: batch.L1Option = None,
        tv: batch.TvOption = None,
        non_negative: batch.NonNegativeOption = None,
        ignore_hot_pixels: batch.HotPixelsOption = None,
        backend: BackendOption = "auto",
        scheduler: batch.SchedulerOption = None,
        resume: batch.ResumeOption = False,
        overwrite: OverwriteOption = False,
    ) -> None:
        """Recover the whole field from a recording."""
        from gapless.app.pipelines.reconstruct import AUTO, reconstruct

        settings = batch.solver_settings(
            solver=solver,
            l1=l1,
            tv=tv,
            non_negative=non_negative,
            ignore_hot_pixels=ignore_hot_pixels,
        )
        with progress_bars() as progress:
            result = reconstruct(
                source,
                out,
                instrument=instrument,
                calibration=calibration,
                frames=frames,
                background=AUTO if background is None else background,
                settings=settings,
                backend=backend,
                scheduler=scheduler,
                resume=resume,
                overwrite=overwrite,
                progress=progress,
            )
        results.print(f"{out} holds {counted(len(result), 'frame')}.")
