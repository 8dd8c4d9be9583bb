"""``gapless acquire``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gapless.app.cli.options import (
    ConfigOption,
    InstrumentOption,
    OverwriteOption,
    ReportOption,
)
from gapless.errors import GaplessError

if TYPE_CHECKING:
    from gapless.drivers import Protocol

_EXAMPLES = """Examples:

gapless acquire raw.ome.zarr --frames 240 --config lab.cfg

gapless acquire lapse.ome.zarr --frames 60 --bursts 10 --interval 30 --sparse

gapless acquire stack.ome.zarr --z-range 200 --z-step 20"""


def _option(panel: str, flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


def register(cli: typer.Typer) -> None:
    cli.command("acquire", epilog=_EXAMPLES)(_acquire)


def _acquire(
    out: Annotated[Path, typer.Argument(help="The recording to write, such as raw.ome.zarr.")],
    frames: Annotated[int, _option("Protocol", "--frames", "N", "Frames in each burst.")] = 1,
    bursts: Annotated[int, _option("Protocol", "--bursts", "N", "Bursts in a time-lapse.")] = 1,
    interval_s: Annotated[
        float | None, _option("Protocol", "--interval", "S", "From one burst's start to the next.")
    ] = None,
    z_range_um: Annotated[
        float | None, _option("Protocol", "--z-range", "µM", "A z-stack's span round the focus.")
    ] = None,
    z_step_um: Annotated[
        float | None, _option("Protocol", "--z-step", "µM", "The z-stack's step.")
    ] = None,
    exposure_ms: Annotated[
        float | None, _option("Controls", "--exposure", "MS", "The exposure time.")
    ] = None,
    gain: Annotated[
        float | None, _option("Controls", "--gain", "G", "In the camera's own unit.")
    ] = None,
    binning: Annotated[
        int | None, _option("Controls", "--binning", "1|2|4", "Pixels joined along each axis.")
    ] = None,
    frame_rate_fps: Annotated[
        float | None,
        _option("Controls", "--frame-rate", "FPS", "Default: the instrument's, if possible."),
    ] = None,
    sensors: Annotated[
        str | None,
        _option("Controls", "--sensors", "LIST", "Row by row from 0, such as 0-11,14."),
    ] = None,
    illumination: Annotated[
        float | None, _option("Controls", "--illumination", "0..1", "The share of full power.")
    ] = None,
    focus_um: Annotated[
        float | None, _option("Controls", "--focus", "µM", "The focus stage's position.")
    ] = None,
    timeout_s: Annotated[
        float, _option("Faults", "--timeout", "S", "How long a camera may stay silent.")
    ] = 5.0,
    keep_going: Annotated[
        bool, _option("Faults", "--keep-going", None, "Go on without a camera that fails.")
    ] = False,
    counter_tag: Annotated[
        str, _option("Faults", "--counter-tag", "TAG", "The tag that numbers a camera's images.")
    ] = "ImageNumber",
    specimen: Annotated[
        str, _option("Simulator", "--specimen", "NAME|IMAGE", "What the simulator films.")
    ] = "worms",
    seed: Annotated[int, _option("Simulator", "--seed", "N", "The specimen's seed.")] = 0,
    sparse: Annotated[
        bool, typer.Option("--sparse", help="Keep only tiles above the background. Lossy.")
    ] = False,
    background: Annotated[
        Path | None,
        typer.Option("--background", metavar="FILE", help="A saved background, for --sparse."),
    ] = None,
    instrument: InstrumentOption = None,
    config: ConfigOption = None,
    report: ReportOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Record a snapshot, a burst, a time-lapse or a z-stack."""
    from gapless.app.cli.console import print_figures, progress_bars
    from gapless.app.pipelines.acquire import acquire, figures
    from gapless.drivers import Controls, FaultSettings

    controls: dict[str, Any] = {
        "exposure_ms": exposure_ms,
        "gain": gain,
        "binning": binning,
        "frame_rate_fps": frame_rate_fps,
        "sensors": None if sensors is None else _sensor_numbers(sensors),
        "illumination": illumination,
        "focus_um": focus_um,
    }
    with progress_bars() as progress:
        status = acquire(
            out,
            _protocol(frames, bursts, interval_s, z_range_um, z_step_um),
            instrument=instrument or "darkfield",
            config=config,
            controls=Controls(**{k: v for k, v in controls.items() if v is not None}),
            faults=FaultSettings(
                timeout_s=timeout_s, keep_going=keep_going, counter_tag=counter_tag
            ),
            specimen=specimen,
            seed=seed,
            sparse=sparse,
            background=background,
            report=report,
            overwrite=overwrite,
            progress=progress,
        )
    print_figures({"recording": out} | figures(status), as_json=False)


def _protocol(
    frames: int,
    bursts: int,
    interval_s: float | None,
    z_range_um: float | None,
    z_step_um: float | None,
) -> "Protocol":
    from gapless.drivers import Protocol

    if (bursts != 1) != (interval_s is not None) and bursts >= 1:
        raise GaplessError("a time-lapse needs both --bursts, above 1, and --interval")
    if (z_range_um is None) != (z_step_um is None):
        raise GaplessError("a z-stack needs both --z-range and --z-step")
    protocol = Protocol(frames=frames)
    if bursts != 1:
        protocol = Protocol.time_lapse(bursts, interval_s or 0.0, frames)
    if z_range_um is not None and z_step_um is not None:
        protocol = protocol.replace(z_plan=Protocol.z_stack(z_range_um, z_step_um).z_plan)
    return protocol


def _sensor_numbers(text: str) -> list[int]:
    numbers: set[int] = set()
    for part in text.split(","):
        ends = [end.strip() for end in part.split("-")]
        valid = len(ends) <= 2 and all(end.isdecimal() and len(end) < 6 for end in ends)
        if not valid or int(ends[0]) > int(ends[-1]):
            raise GaplessError(f"--sensors holds {part!r}; list numbers and ranges, as in 0-11,14")
        numbers.update(range(int(ends[0]), int(ends[-1]) + 1))
    return sorted(numbers)
