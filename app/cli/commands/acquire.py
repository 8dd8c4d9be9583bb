"""``gapless acquire``."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from gapless.app.cli.options import (
    ConfigOption,
    InstrumentOption,
    OverwriteOption,
    ReportOption,
)
from gapless.errors import GaplessError

EXPERTS = "For experts"
_EXAMPLES = """Examples:

gapless acquire raw.ome.zarr --frames 240 --config lab.cfg

gapless acquire lapse.ome.zarr --frames 60 --bursts 10 --interval 30 --sparse

gapless acquire stack.ome.zarr --z-range 200 --z-step 20

gapless acquire flash.ome.zarr --frames 1200 --sparse --stimulus LED.State=1@5-6 --strain N2"""


def _option(panel: str, flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


TimeoutOption = Annotated[
    float, _option(EXPERTS, "--timeout", "S", "How long a camera may stay silent.")
]
KeepGoingOption = Annotated[
    bool, _option(EXPERTS, "--keep-going", None, "Go on without a camera that fails.")
]
CounterTagOption = Annotated[
    str, _option(EXPERTS, "--counter-tag", "TAG", "The tag that holds a camera's own counter.")
]
FreeRunningOption = Annotated[
    bool, _option(EXPERTS, "--free-running", None, "The cameras share no trigger: do not compare.")
]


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
    sparse: Annotated[
        bool, typer.Option("--sparse", help="Keep only what differs from the background. Lossy.")
    ] = False,
    instrument: InstrumentOption = None,
    config: ConfigOption = None,
    report: ReportOption = None,
    overwrite: OverwriteOption = False,
    stimuli: Annotated[
        list[str] | None,
        _option(
            "Protocol", "--stimulus", "WHAT@S-S", "Such as LED.State=1@5-6 or Group=Preset@5-6."
        ),
    ] = None,
    presets: Annotated[
        list[str] | None, _option("Controls", "--preset", "GROUP=PRESET", "Of the configuration.")
    ] = None,
    strain: Annotated[str, _option("Notes", "--strain", "TEXT", "Such as N2.")] = "",
    condition: Annotated[str, _option("Notes", "--condition", "TEXT", "Such as 'off food'.")] = "",
    note: Annotated[str, _option("Notes", "--note", "TEXT", "Anything else.")] = "",
    specimen: Annotated[
        str, _option("Simulator", "--specimen", "NAME|IMAGE", "What the simulator shows.")
    ] = "worms",
    seed: Annotated[int, _option("Simulator", "--seed", "N", "The specimen's seed.")] = 0,
    background: Annotated[
        Path | None,
        _option(EXPERTS, "--background", "FILE", "A saved background, for --sparse."),
    ] = None,
    timeout_s: TimeoutOption = 5.0,
    keep_going: KeepGoingOption = False,
    counter_tag: CounterTagOption = "ImageNumber",
    free_running: FreeRunningOption = False,
    fallback: Annotated[
        Path | None, _option(EXPERTS, "--fallback", "FOLDER", "Where to go on if the disk fails.")
    ] = None,
    retry_s: Annotated[
        float | None,
        _option(EXPERTS, "--retry", "S", "How long a bad disk is tried. Default: 60, or ask."),
    ] = None,
) -> None:
    """Record a snapshot, a burst, a time-lapse or a z-stack."""
    from gapless.app.cli.console import print_metrics, progress_bars
    from gapless.app.pipelines.acquire import acquire, metrics
    from gapless.drivers import Controls, FaultSettings, Protocol, Stimulus
    from gapless.drivers.controls import parse_sensors

    controls: dict[str, Any] = {
        "exposure_ms": exposure_ms,
        "gain": gain,
        "binning": binning,
        "frame_rate_fps": frame_rate_fps,
        "sensors": None if sensors is None else parse_sensors(sensors),
        "illumination": illumination,
        "focus_um": focus_um,
    }
    parsed = [Stimulus.parse(text) for text in stimuli or ()]
    can_ask = sys.stdin is not None and sys.stdin.isatty()
    with progress_bars() as progress:
        status = acquire(
            out,
            Protocol.from_options(frames, bursts, interval_s, z_range_um, z_step_um, parsed),
            instrument=instrument or "darkfield",
            config=config,
            controls=Controls(**{k: v for k, v in controls.items() if v is not None}),
            faults=FaultSettings(
                timeout_s=timeout_s,
                keep_going=keep_going,
                counter_tag=counter_tag,
                free_running=free_running,
            ),
            specimen=specimen,
            seed=seed,
            sparse=sparse,
            background=background,
            report=report,
            overwrite=overwrite,
            progress=progress,
            notes={"strain": strain, "condition": condition, "text": note},
            presets=_presets(presets or []),
            fallback=fallback or (_ask_for_folder if can_ask else None),
            retry_s=retry_s,
        )
    print_metrics({"recording": out} | metrics(status), as_json=False)


def _presets(texts: list[str]) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    if wrong := [group for group, equals, _ in pairs if not equals]:
        raise GaplessError(f"--preset is {wrong[0]!r}; write GROUP=PRESET, as in Channel=GFP")
    return {group.strip(): preset.strip() for group, _, preset in pairs}


def _ask_for_folder() -> str | None:
    from gapless.app.cli.console import notices

    notices.print("To go on elsewhere, type another folder and press Enter. Ctrl-C twice gives up.")
    line = sys.stdin.readline()
    return line.strip().strip("\"'") if line else None
