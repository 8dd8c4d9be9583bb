"""``gapless simulate``"""

import math
from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.console import notices, progress_bars
from gapless.app.cli.options import InstrumentOption, OverwriteOption, expert_option
from gapless.errors import GaplessError

_MOST_PLANES = 10_000


def register(cli: typer.Typer) -> None:
    cli.command(epilog="Example: gapless simulate worms.ome.zarr --frames 20 --fps 10")(simulate)


def simulate(
    out: Annotated[Path, typer.Argument(help="The recording to write (OME-Zarr).")],
    specimen: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|IMAGE",
            help="worms, foragers, swimmers, pharynges, beads, mask, bars, empty or an image file. "
            "Default: worms, or pharynges in fluorescence.",
        ),
    ] = None,
    frames: Annotated[int, typer.Option(help="How many frames; in a z-stack, at each plane.")] = 1,
    seed: Annotated[int, typer.Option(help="Chooses the specimen and the noise.")] = 0,
    instrument: InstrumentOption = None,
    count: Annotated[int | None, typer.Option(help="How many objects, such as animals.")] = None,
    brightness: Annotated[float, expert_option(help="Multiplies the specimen's counts.")] = 1.0,
    fps: Annotated[float | None, typer.Option(help="Default: the instrument's rate.")] = None,
    imaging: Annotated[
        list[str] | None,
        expert_option(
            metavar="NAME=VALUE",
            help="An imaging setting, such as bandwidth_nm=2 or vignetting=0.3. May be repeated.",
        ),
    ] = None,
    z_stack: Annotated[
        str | None, typer.Option(metavar="FROM:TO:STEP", help="Focus positions in µm.")
    ] = None,
    overwrite: OverwriteOption = False,
    built: Annotated[
        bool,
        typer.Option("--built", help="Film through a microscope with the flaws of a real one."),
    ] = False,
    flash: Annotated[
        list[float] | None,
        typer.Option(metavar="SECONDS", help="Flash an LED at this time. May be repeated."),
    ] = None,
    response_chance: Annotated[
        float,
        expert_option(min=0, max=1, help="The chance that an animal backs away from a flash."),
    ] = 1.0,
    strain: Annotated[str, typer.Option(help="A note for the record.")] = "",
    condition: Annotated[str, typer.Option(help="A note for the record.")] = "",
    note: Annotated[str, typer.Option(help="Free text for the record.")] = "",
) -> None:
    """Write a recording of a simulated specimen."""
    from gapless.app.pipelines.simulate import simulate
    from gapless.drivers.simulation import ImagingSettings
    from gapless.storage.record import usual_notes

    with progress_bars() as progress:
        simulate(
            out,
            specimen=specimen,
            frames=frames,
            seed=seed,
            instrument=instrument or "darkfield",
            count=count,
            brightness=brightness,
            frame_rate_fps=fps,
            imaging=ImagingSettings(**dict(map(_assignment, imaging or ()))),  # type: ignore[arg-type]
            z_um=None if z_stack is None else _planes_um(z_stack),
            overwrite=overwrite,
            progress=progress,
            built=built,
            flashes_s=flash or (),
            response_chance=response_chance,
            notes=usual_notes(strain, condition, note),
        )
    notices.print(f"Wrote {out}")


def _assignment(text: str) -> tuple[str, str | list[str]]:
    name, equals, value = text.partition("=")
    if not equals:
        raise GaplessError(f"--imaging {text} has no value; write it as NAME=VALUE")
    name = name.strip().lower()
    return name, value.split(",") if name == "tilt" else value


def _planes_um(text: str) -> list[float]:
    try:
        first, last, step = map(float, text.split(":"))
        count = math.floor((last - first) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 1 <= count <= _MOST_PLANES:
        raise GaplessError(f"--z-stack {text} gives no usable planes; write it like -60:60:5")
    return [first + step * plane for plane in range(count)]
