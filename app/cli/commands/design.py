"""``gapless design check|search|doe|density``"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from gapless.app.cli.console import notices, print_metrics, progress_bars
from gapless.app.cli.options import (
    BackendOption,
    InstrumentOption,
    JsonOption,
    OverwriteOption,
    expert_option,
)
from gapless.app.cli.tables import print_rows
from gapless.errors import GaplessError

_Seed = Annotated[int, expert_option(help="The same seed gives the same result.")]


def _plot(default: str) -> Any:
    return typer.Option("--plot", metavar="P.png", help=f"Where to save the plot. {default}")


def register(cli: typer.Typer) -> None:
    group = typer.Typer(
        help="Design spots and the diffractive element for a sensor array.",
        epilog="Example: gapless design check --instrument my-array.toml",
    )
    for command, example in (
        (check, "check --instrument my-array.toml --plot spots.png"),
        (search, "search designed.toml --instrument my-array.toml"),
        (doe, "doe mask.png --instrument designed.toml"),
        (density, "density --specimen worms --densities 0.2,0.5,1"),
    ):
        group.command(epilog=f"Example: gapless design {example}")(command)
    cli.add_typer(group, name="design")


def check(
    instrument: InstrumentOption = None,
    wavelength_nm: Annotated[
        float | None, typer.Option(help="The filter's centre. Default: 515; 530 in fluorescence.")
    ] = None,
    bandwidth_nm: Annotated[
        float | None, typer.Option(help="The filter's width. Default: 2; 55 in fluorescence.")
    ] = None,
    plot: Annotated[Path | None, _plot("Default: none.")] = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Judge an instrument's spots, and give its field, throughput and spectral blur."""
    from gapless.app.design import check

    verdict = check(
        instrument or "darkfield",
        wavelength_nm=wavelength_nm,
        bandwidth_nm=bandwidth_nm,
        plot=plot,
        overwrite=overwrite,
    )
    metrics = asdict(verdict)
    if not as_json:
        metrics |= {
            name: " × ".join(f"{length:.0f}" for length in value)
            for name, value in metrics.items()
            if name.endswith(("_um", "_px")) and isinstance(value, tuple)
        }
        shares = enumerate(verdict.visible_spots)
        metrics["visible_spots"] = ", ".join(f"{count}: {share:.1%}" for count, share in shares)
        metrics["problems"] = "; ".join(verdict.problems) or "none"
        metrics["scale_range"] = (
            " to ".join(f"{s:.3f}" for s in verdict.scale_range or ()) or "none"
        )
    print_metrics(metrics, as_json=as_json)


def search(
    out: Annotated[Path, typer.Argument(help="The instrument file to write (TOML).")],
    instrument: InstrumentOption = None,
    max_spots: Annotated[
        int | None, typer.Option(help="Default: enough for about 3 copies of each point.")
    ] = None,
    extent_um: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="Y X", help="The box round the spots. Default: as now, or 1.3 gaps."),
    ] = None,
    min_robustness: Annotated[float, expert_option(help="Target for scale robustness.")] = 1.15,
    max_seen_once: Annotated[float, expert_option(help="Target for the share seen once.")] = 0.05,
    starts: Annotated[int, expert_option(help="Attempts for each number of spots.")] = 6,
    steps: Annotated[int, expert_option(help="Steps of local improvement in each.")] = 25_000,
    seed: _Seed = 0,
    plot: Annotated[Path | None, _plot("Default: beside OUT.")] = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Find the fewest spots that suit an array, and write the instrument with them."""
    from gapless.app.design import search
    from gapless.optics.design import SearchSettings

    settings = SearchSettings(
        max_spots=max_spots,
        extent_um=extent_um,
        min_robustness=min_robustness,
        max_seen_once=max_seen_once,
        starts=starts,
        steps=steps,
        seed=seed,
    )
    plot = plot or out.parent / f"{out.stem}-plot.png"
    with progress_bars() as progress:
        result = search(
            out,
            instrument=instrument or "darkfield",
            settings=settings,
            plot=plot,
            overwrite=overwrite,
            progress=progress,
        )
    rows = [{"spots": len(found.spots_um)} | asdict(found) for found in result.candidates]
    chosen = rows[result.candidates.index(result.chosen)]
    if as_json:
        print_metrics(chosen | {"candidates": rows}, as_json=True)
    else:
        print_rows([{name: row[name] for name in row if name != "spots_um"} for row in rows])
    notices.print(f"Wrote {out}, with {chosen['spots']} spots, and {plot}")


def doe(
    out: Annotated[Path, typer.Argument(help="The mask to write (.png or .tif).")],
    instrument: InstrumentOption = None,
    size_px: Annotated[int, typer.Option(help="The mask's height and width.")] = 6638,
    pixel_um: Annotated[float, typer.Option(help="The size of its pixels.")] = 6.0,
    levels: Annotated[int, typer.Option(help="How many heights can be made.")] = 64,
    wavelength_nm: Annotated[float, typer.Option(help="The design wavelength.")] = 515.0,
    refractive_index: Annotated[float, typer.Option(help="The resist's, there.")] = 1.6546,
    focal_length_mm: Annotated[float, typer.Option(help="The tube lens's.")] = 250.0,
    flat_pixels: Annotated[
        bool,
        expert_option("--flat-pixels", help="Make up for square pixels dimming the outer spots."),
    ] = False,
    depth_error_nm: Annotated[float, expert_option(help="Error of the full height to try.")] = 20.0,
    roughness_nm: Annotated[float, expert_option(help="Random height error to try.")] = 30.0,
    seed: _Seed = 0,
    plot: Annotated[Path | None, _plot("Default: beside OUT.")] = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Turn an instrument's spots into a grey-level mask for lithography."""
    from gapless.app.design import doe
    from gapless.optics.design import DoeSettings, HeightError

    settings = DoeSettings(
        size_px=size_px,
        pixel_um=pixel_um,
        levels=levels,
        wavelength_nm=wavelength_nm,
        refractive_index=refractive_index,
        focal_length_mm=focal_length_mm,
        flat_pixels=flat_pixels,
        seed=seed,
    )
    plot = plot or out.parent / f"{out.stem}-plot.png"
    with progress_bars() as progress:
        ideal, flawed = doe(
            out,
            instrument=instrument or "darkfield",
            settings=settings,
            height_error=HeightError(depth_error_nm=depth_error_nm, roughness_nm=roughness_nm),
            plot=plot,
            overwrite=overwrite,
            progress=progress,
        )
    heights = {
        "wave_height_um": settings.wave_height_um,
        "level_height_um": settings.level_height_um,
    }
    if as_json:
        print_metrics(
            heights | ideal.figures() | {"with_height_error": flawed.figures()}, as_json=True
        )
    else:
        print_metrics(heights, as_json=False)
        print_rows(
            [
                {"": name.replace("_", " "), "as designed": value, "with height error": worse}
                for (name, value), worse in zip(
                    ideal.figures().items(), flawed.figures().values(), strict=True
                )
            ]
        )
    notices.print(f"Wrote {out} and {plot}")


def density(
    instrument: InstrumentOption = None,
    specimen: Annotated[
        str, typer.Option(metavar="NAME|IMAGE", help="beads, worms, pharynges or an image file.")
    ] = "beads",
    densities: Annotated[
        str | None, typer.Option(metavar="A,B,…", help="Objects per mm² of the sample.")
    ] = None,
    l1: Annotated[
        str | None, expert_option("--l1", metavar="A,B,…", help="Default: 0.1,0.3,1,3,10.")
    ] = None,
    sensors: Annotated[int, expert_option(help="Simulate this many rows and columns.")] = 3,
    brightness: Annotated[float, expert_option(help="Multiplies the specimen's counts.")] = 1.0,
    seed: _Seed = 0,
    backend: BackendOption = "auto",
    plot: Annotated[Path | None, _plot("Default: density.png, numbered if taken.")] = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Find how crowded a specimen may be, and which L1 weight suits each density."""
    from gapless.app.design import density
    from gapless.app.design.outputs import unused_plot_name

    plot = plot or unused_plot_name("density")
    with progress_bars() as progress:
        table = density(
            instrument or "darkfield",
            specimen=specimen,
            densities_per_mm2=_numbers("--densities", densities),
            l1=_numbers("--l1", l1),
            sensors=sensors,
            brightness=brightness,
            seed=seed,
            backend=backend,
            plot=plot,
            overwrite=overwrite,
            progress=progress,
        )
    best = table.loc[table.groupby("count")["nrmse"].idxmin()].to_dict("records")
    if as_json:
        print_metrics({"best": best, "sweep": table.to_dict("records")}, as_json=True)
    else:
        print_rows(
            [{"best_l1" if name == "l1" else name: row[name] for name in row} for row in best]
        )
    notices.print(f"Wrote {plot}")


def _numbers(option: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise GaplessError(
            f"{option} {text} is no list of numbers; write it like 0.5,1,2"
        ) from None
