"""One call that turns a reconstruction into the kind of file that its name asks for."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from gapless.app.export import views
from gapless.app.export.figures import animal_strip, time_projection, with_stimuli
from gapless.app.export.ome_tiff import write_ome_tiff
from gapless.app.export.panels import Panels, chosen_animals
from gapless.app.export.raw_sensors import raw_mosaic
from gapless.app.export.track_views import checked_tracks, follow_animal
from gapless.app.export.video import drawn_frames, playing_rate_fps, write_mp4
from gapless.errors import GaplessError
from gapless.files import atomic_write, check_new_file, explaining_write_failure
from gapless.optics import Grid
from gapless.progress import Progress, no_progress
from gapless.records import to_json
from gapless.storage import Reconstruction, kind_of, open_reconstruction
from gapless.tracking import Results, is_results, load_results
from gapless.tracking.results.images import Images, tracks_lie_on
from gapless.version import VERSION

_log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_KINDS = {".mp4": "MP4", ".tif": "OME-TIFF", ".tiff": "OME-TIFF", ".png": "PNG"}
_KINDS |= {".pdf": "PDF", ".svg": "SVG"}
_FIGURES = {"frame": ["PNG"], "projection": ["PNG"], "strip": ["PNG"]}
_FIGURES |= {"panels": ["PDF", "SVG", "PNG"]}
_SIZES_PX = {"MP4": 1080, "PNG": 1600, "close-up": 720, "strip": 240, "panels": 1200}
_PROVENANCE_WITHIN_BYTES = 1 << 25  # what is listed for each frame lies between it and the edge


def export(
    reconstruction: Images | Results | str | Path,
    out: str | Path,
    *,
    tracks: Results | pd.DataFrame | str | Path | None = None,
    follow: int | None = None,
    frames: views.Frames = None,
    region_um: Sequence[float] | None = None,
    figure: str | None = None,
    animals: Sequence[int] | None = None,
    recording: str | Path | None = None,
    size_px: int | None = None,
    fps: float | None = None,
    level: int = 0,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Path:
    """Write a reconstruction as .mp4, .ome.tif, .png, .pdf or .svg, by the suffix of `out`.

    The file appears only once it is whole.

    Args:
        reconstruction: Or `Results` or their folder, which bring their images and their tracks.
        out: The file to write.
        tracks: Results, their folder, their tracks.csv or that table, to draw on the images.
        follow: The track ID to keep in the middle of a close-up.
        frames: A slice, ``"A:B:STEP"`` or one index into the reconstruction; by default all.
        region_um: (top, left, bottom, right) in sample µm; by default the whole field.
        figure: What a PNG shows: "frame" (the first one chosen), "projection" (all of them,
            coloured by time), "strip" (close-ups of `follow`) or "panels". PDF and SVG always show
            the panels: the raw sensors and the field in the first chosen frame, the whole video
            coloured by time, close-ups over the chosen frames, and traces.
        animals: The track IDs that the panels number; the first five get close-ups. By default
            those that are seen alone for longest.
        recording: The raw recording for the panels, if it has been moved.
        size_px: The longer side of an MP4 or PNG, of each close-up in a strip, or of each panel.
        fps: How fast an MP4 plays; by default in real time, kept between 5 and 30.
        level: The level that an OME-TIFF holds; each is 2× coarser than the one before.
        overwrite: Replace an earlier export.
        progress: Told of each frame. An exception from it cancels, and nothing is written.
    """
    out = Path(out)
    kind = _kind_for(out, figure, size_px, fps, level)
    figure = figure or ("panels" if kind in ("PDF", "SVG") else "frame")
    if figure != "panels" and (animals or recording):
        raise GaplessError("--animal and --recording are for the panels; export .pdf or .svg")
    if kind in ("PDF", "SVG") and figure != "panels":
        raise GaplessError(f"--figure {figure} is for PNG, not {kind}; leave it out")
    if figure == "panels" and follow is not None:
        raise GaplessError("the panels follow no one animal; name those to show with --animal")
    source, table, results = _open(reconstruction, tracks)
    if out.exists():  # else its folder may be missing too, and is made below
        check_new_file(out, overwrite, [source.source.get("path")], is_ours=_is_export)
    indices = views.chosen_frames(source, frames)
    if not source.complete:
        _log.warning("%s is unfinished; only the frames written so far are used", source.path)
    if follow is None:
        if figure == "strip":
            raise GaplessError("a strip shows one animal; name it with --follow")
        region = views.checked_region(source.grids[0], region_um)
        regions_um = dict.fromkeys(indices.tolist(), region)
    elif table is None:
        raise GaplessError("following an animal needs its tracks; give them with --tracks")
    elif region_um is not None or figure == "projection":
        raise GaplessError("--follow goes with neither --region nor a projection; leave one out")
    else:
        regions_um = follow_animal(source, table, follow, indices)
    if size_px is None:
        use = figure if figure in _SIZES_PX else kind if follow is None else "close-up"
        size_px = _SIZES_PX.get(use, 0)
    choices = {"frames": frames, "follow": follow, "region_um": region_um, "figure": figure}
    provenance = _provenance(source, choices | {"level": level, "animals": animals})
    with explaining_write_failure(out):
        out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(out) as partial:
        if figure == "panels":
            view = views.view_of(region, size_px)
            shown = chosen_animals(results, animals, source.numbers[indices], view)
            raw = _raw_panel(source, recording, indices[0], view, progress)
            at_pumps = frames is None and results is not None and results.settings.calcium
            panels = Panels(source, results, indices, view, raw, shown, at_pumps)
            panels.write(partial, kind.lower(), provenance, progress)
        elif kind == "OME-TIFF":
            write_ome_tiff(partial, source, regions_um, level, provenance, progress)
        elif kind == "MP4":
            pictures = drawn_frames(source, regions_um, size_px, table)
            pictures = with_stimuli(pictures, source, list(regions_um))
            fps = fps or playing_rate_fps(source.times_s[list(regions_um)])
            write_mp4(partial, _reporting(pictures, len(regions_um), progress), fps, provenance)
        else:
            options: dict[str, Any] = {"size_px": size_px, "frames": frames, "progress": progress}
            if figure == "projection":
                rgb = time_projection(source, region_um=region_um, **options).rgb
            elif figure == "strip" and follow is not None:
                rgb = animal_strip(source, table, follow, **options)
            else:
                first = dict([next(iter(regions_um.items()))])
                pictures = drawn_frames(source, first, size_px, table)
                rgb = np.asarray(next(with_stimuli(pictures, source, list(first))))
            text = PngInfo()
            text.add_text("gapless", provenance)
            Image.fromarray(rgb).save(partial, "PNG", pnginfo=text)
    return out


def _raw_panel(
    source: Images, recording: str | Path | None, index: int, view: Grid, progress: Progress
) -> NDArray[np.float32] | None:
    if not isinstance(source, Reconstruction):
        return None
    try:
        return raw_mosaic(source, recording, index, view, progress)
    except GaplessError as error:
        if recording:
            raise
        _log.warning(
            "The figure lacks the raw sensors: %s. --recording says where they are.", error
        )
        return None


def _kind_for(
    out: Path, figure: str | None, size_px: int | None, fps: float | None, level: int
) -> str:
    """The kind of file that `out` names, once the options are known to suit it."""
    kind = _KINDS.get(out.suffix.lower())
    if kind is None:
        raise GaplessError(
            f"cannot tell a format from {out.name!r}; end it in .mp4, .ome.tif, .png, .pdf or .svg"
        )
    if figure is not None and figure not in _FIGURES:
        raise GaplessError(f"there is no figure {figure!r}; use {', '.join(_FIGURES)}")
    if fps is not None and not 0.1 <= fps <= 240:
        raise GaplessError(f"--fps is {fps:g}; use 0.1 to 240")
    for option, given, kinds in (
        (f"--figure {figure}", figure not in (None, "frame"), _FIGURES[figure or "frame"]),
        ("--size", size_px is not None, ["MP4", "PNG", "PDF", "SVG"]),
        ("--fps", fps is not None, ["MP4"]),
        ("--level", level != 0, ["OME-TIFF"]),
    ):
        if given and kind not in kinds:
            raise GaplessError(f"{option} is for {' and '.join(kinds)}, not {kind}; leave it out")
    return kind


def _open(
    source: Images | Results | str | Path, tracks: Results | pd.DataFrame | str | Path | None
) -> tuple[Images, pd.DataFrame | None, Results | None]:
    """The images, tracks that are known to be theirs, and the results that those are from."""
    if tracks is None and isinstance(source, str | Path) and kind_of(source):
        return open_reconstruction(source), None, None
    given = tracks if isinstance(tracks, str | Path) else None
    results = load_results(given) if given and Path(given).is_dir() else None
    results = tracks if isinstance(tracks, Results) else results
    if isinstance(source, Results):
        results = source if tracks is None else results
        source = source.open_images()
    if isinstance(source, str | Path):
        if is_results(source):
            own = load_results(source)
            source, results = own.open_images(), own if tracks is None else results
        elif results and results.from_footage and not kind_of(source):
            source = results.open_images(source)
        else:
            source = open_reconstruction(source)
    if results is not None:
        tracks = results.tracks  # with edits that tracks.csv may lack
    if tracks is None:
        return source, None, None
    table = checked_tracks(tracks)
    shared = table[table["frame"].isin(source.numbers[source.written()])]
    if len(table) and not table["frame"].isin(source.numbers).any():
        raise GaplessError(f"the tracks share no frame with {source.path}; give its own results")
    # The same plate may have been reconstructed again with other settings, so the pixels decide.
    known = results is not None and results.images_identity == source.identity
    if not (known or tracks_lie_on(shared, source)):
        problem = f"the tracks do not lie on the animals of {source.path}; give its own results"
        if given or results:
            raise GaplessError(problem)
        _log.warning("%s", problem)
    return source, table, results


def _is_export(path: Path) -> bool:
    """Whether a file holds our provenance: OME-TIFF has it near its end, the others their start."""
    with path.open("rb") as file:
        head = file.read(_PROVENANCE_WITHIN_BYTES)
        file.seek(max(path.stat().st_size - _PROVENANCE_WITHIN_BYTES, len(head)))
        return b"gapless_version" in head + file.read()


def _provenance(source: Images, choices: dict[str, Any]) -> str:
    record = {
        "format_version": FORMAT_VERSION,
        "gapless_version": VERSION,
        "reconstruction": source.path.name,
        "export": choices,
        "settings": source.settings,
        "instrument": source.instrument if isinstance(source, Reconstruction) else None,
    }
    return to_json(record).decode().strip()


def _reporting(
    pictures: Iterator[Image.Image], total: int, progress: Progress
) -> Iterator[Image.Image]:
    for done, picture in enumerate(pictures, start=1):
        yield picture
        progress("Exporting", done, total)
