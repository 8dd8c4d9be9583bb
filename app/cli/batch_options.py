"""Options that calibrate, reconstruct, track and analyze share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from gapless.recon import SolverSettings

SourceArgument = Annotated[
    Path, typer.Argument(metavar="IN", help="A recording: OME-Zarr, MCAM netCDF or TIFF.")
]
FramesOption = Annotated[
    str | None,
    typer.Option("--frames", metavar="A:B:STEP", help="A Python slice of frames. Default: all."),
]
BackgroundOption = Annotated[
    str | None,
    typer.Option(
        "--background",
        metavar="auto|none|PERCENTILE|FILE",
        help="How to find the static light. Default: auto.",
    ),
]
SolverOption = Annotated[
    str | None,
    typer.Option("--solver", metavar="sparse|paper", help="paper is the slow, published method."),
]
L1Option = Annotated[
    float | None, typer.Option("--l1", help="The sparsity prior, as a multiple of the usual.")
]
TvOption = Annotated[
    float | None, typer.Option("--tv", help="Total variation, as a multiple of the usual.")
]
NonNegativeOption = Annotated[
    bool | None,
    typer.Option("--non-negative/--allow-negative", help="Whether light must be at least zero."),
]
HotPixelsOption = Annotated[
    bool | None,
    typer.Option(
        "--ignore-hot-pixels/--keep-hot-pixels", help="Whether lone bright pixels are faults."
    ),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Spread the work over this Dask cluster."),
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
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a tracking setting; may be repeated.",
        rich_help_panel="For experts",
    ),
]
RegionsOption = Annotated[
    Path | None,
    typer.Option(
        "--regions", metavar="FILE", help="Regions to count time and entries in: CSV or JSON."
    ),
]


def solver_settings(**given: Any) -> "SolverSettings | None":
    """The solver's defaults, changed by the options that were given. None if none was."""
    from gapless.recon import SolverSettings

    changes = {name: value for name, value in given.items() if value is not None}
    return SolverSettings(**changes) if changes else None
