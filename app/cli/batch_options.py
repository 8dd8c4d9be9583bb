"""Options that calibrate, reconstruct, track and analyze share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from gapless.app.cli.options import (
    BackendOption,
    CalibrationOption,
    InstrumentOption,
    OverwriteOption,
    expert_option,
)

SourceArgument = Annotated[
    Path, typer.Argument(metavar="IN", help="A recording: OME-Zarr, MCAM netCDF or TIFF.")
]
FramesOption = Annotated[
    str | None,
    typer.Option("--frames", metavar="A:B:STEP", help="A Python slice of frames. Default: all."),
]
BackgroundOption = Annotated[
    str | None,
    expert_option(
        "--background",
        metavar="auto|none|PERCENTILE|FILE",
        help="How to find the static light. Default: auto.",
    ),
]
SolverOption = Annotated[
    str | None,
    expert_option("--solver", metavar="sparse|paper", help="paper is the slow, published method."),
]
L1Option = Annotated[
    float | None, expert_option("--l1", help="The sparsity prior, as a multiple of the usual.")
]
TvOption = Annotated[
    float | None, expert_option("--tv", help="Total variation, as a multiple of the usual.")
]
NonNegativeOption = Annotated[
    bool | None,
    expert_option("--non-negative/--allow-negative", help="Whether light must be at least zero."),
]
HotPixelsOption = Annotated[
    bool | None,
    expert_option(
        "--ignore-hot-pixels/--keep-hot-pixels", help="Whether lone bright pixels are faults."
    ),
]
SchedulerOption = Annotated[
    str | None,
    expert_option("--scheduler", metavar="ADDRESS", help="Spread the work over this Dask cluster."),
]
ResumeOption = Annotated[
    bool, typer.Option("--resume", help="Carry on with an earlier run, and keep its settings.")
]
PresetOption = Annotated[
    str | None,
    typer.Option(
        "--preset",
        metavar="adult|larva|mixed|pharynx",
        help="The animals. Default: adult in darkfield, pharynx in fluorescence.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    expert_option(
        "--set", metavar="NAME=VALUE", help="Change a tracking setting; may be repeated."
    ),
]
RegionsOption = Annotated[
    Path | None,
    typer.Option(
        "--regions", metavar="FILE", help="Regions to count time and entries in: CSV or JSON."
    ),
]


def _reconstructing(
    instrument: InstrumentOption = None,
    calibration: CalibrationOption = None,
    frames: FramesOption = None,
    resume: ResumeOption = False,
    overwrite: OverwriteOption = False,
    background: BackgroundOption = None,
    solver: SolverOption = None,
    l1: L1Option = None,
    tv: TvOption = None,
    non_negative: NonNegativeOption = None,
    ignore_hot_pixels: HotPixelsOption = None,
    backend: BackendOption = "auto",
    scheduler: SchedulerOption = None,
) -> None:
    """The options that `reconstruct` and `analyze` share."""


def with_reconstruction_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command those options. Its `**options` are the pipelines' arguments for them."""
    *own, _ = inspect.signature(command).parameters.values()
    shared = inspect.signature(_reconstructing).parameters.values()

    @functools.wraps(command)
    def run(**options: Any) -> None:
        command(**{name: value for name, value in options.items() if value is not None})

    parameters = [*own, *shared]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
