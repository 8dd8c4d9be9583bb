"""Figures of the whole video and of one animal, and exports."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import LineEdit
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QDialog, QLabel, QWidget

from gapless.app.desktop.names import bare_name, numbered_path
from gapless.app.desktop.screenshot import check_screenshot, save_screenshot
from gapless.app.export import Picture, animal_strip, export, time_projection
from gapless.app.gui import dialogs
from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.plots import to_pixmap
from gapless.app.gui.relay import when_done
from gapless.app.gui.widgets import (
    Readout,
    button,
    choice,
    column,
    field,
    form,
    heading,
    holding,
    leading,
    offer,
    row,
)
from gapless.app.review.experiment import Experiment
from gapless.app.review.session import EXPORT, ReviewSession
from gapless.app.review.state import ReviewState
from gapless.errors import GaplessError
from gapless.progress import Progress
from gapless.tracking import straighten
from gapless.tracking.plots import plot_kymograph, plot_straightened

_Rgb = NDArray[np.uint8]

FIELD, IN_VIEW, ANIMAL = "Whole field", "What is in view", "Chosen animal"
_STRIP_PANEL_PX = 150

_log = logging.getLogger(__name__)


class ExportBox:
    def __init__(self, parent: QWidget, session: ReviewSession, canvas: Canvas) -> None:
        self._parent, self._canvas = parent, canvas
        self._opened, self._jobs, self._pause = session.need_opened, session.jobs, session.pause
        self.projection = button(
            "Projection", "Show the whole video in one image, coloured by time", self._project
        )
        self.strip = button("Close-ups", "Frames of the chosen animal side by side", self._strip)
        self.kymograph = button(
            "Kymograph", "The chosen animal's curvature along its body over time", self._kymograph
        )
        self.straightened = button(
            "Straightened", "The chosen animal laid straight, over time", self._straightened
        )
        self.part = choice("Area", "What to export", [FIELD, IN_VIEW, ANIMAL])
        self.times = Readout("", "Drag along the strip under the image to select a range")
        self.animals = field(LineEdit, "Animals", "The track IDs that the figure numbers and shows")
        self.animals.native.setPlaceholderText("such as 1, 4, 7")
        self.panels = button(
            "Figure…", "A paper's figure as PDF or SVG, with text that can be edited", self._panels
        )
        self.mp4 = button("Movie…", "MP4 with tracks, stimuli, scale bar and time", self._mp4)
        self.tiff = button("TIFF…", "OME-TIFF for Fiji, with the pixel size", self._tiff)
        self.png = button(
            "Image…", "PNG of this frame, or of the projection while shown", self._png
        )
        self._listed = holding(form(self.animals))
        self._of_animals = (self.strip, self.kymograph, self.straightened, self._listed)
        files = row(leading(self.panels), self.mp4, self.png, self.tiff, even=True)
        views = row(self.projection, *self._of_animals[:3], even=True)
        choices = row(form(self.part), self._listed, even=True)
        self.widget = holding(
            column(choices, self.times, files, heading("Look at"), views, None), 4
        )

    def show_experiment(self, experiment: Experiment | None) -> None:
        tracked = experiment is not None and experiment.results is not None
        offer(self.part, [FIELD, IN_VIEW, ANIMAL] if tracked else [FIELD, IN_VIEW], FIELD)
        self.animals.value = ""
        for each in self._of_animals:
            each.setVisible(tracked)

    def refresh(self, opened: ReviewState) -> None:
        part = "The selected range" if opened.range else "The whole video"
        self.times.say(f"{part}, {opened.describe_range()}")

    def _project(self) -> None:
        if self._canvas.projection.present:
            self._canvas.projection.remove()
            return
        opened = self._opened()
        video, frames = opened.experiment.need_images(), _frames(opened)

        def show(projection: Picture) -> None:
            if self._opened() is opened and self._parent.isVisible():
                self._canvas.show_projection(projection.rgb, projection.grid)
                first_s, last_s = video.times_s[frames or slice(None)][[0, -1]]
                _log.info("Blue is %.3g s and red %.3g s. Projection hides it.", first_s, last_s)

        def work(progress: Progress) -> Picture:
            return time_projection(video, frames=frames, annotate=False, progress=progress)

        when_done(self._jobs.submit("The projection", work, supersede=True), show, self._parent)

    def _strip(self) -> None:
        opened = self._opened()
        video, particle = opened.experiment.need_images(), opened.need_animal()
        frames = _frames(opened)
        draw = partial(animal_strip, video, opened.need_snapshot().tracks, particle, frames=frames)
        self._show_figure(
            "The close-ups",
            lambda progress: draw(size_px=_STRIP_PANEL_PX, progress=progress),
            lambda _: self._export(opened, ".png", frames=frames, follow=particle, figure="strip"),
        )

    def _kymograph(self) -> None:
        results, particle = self._opened().need_snapshot().results, self._opened().need_animal()
        self._show_figure("The kymograph", lambda _: _pixels(plot_kymograph(results, particle)))

    def _straightened(self) -> None:
        opened = self._opened()
        results, particle = opened.need_snapshot().results, opened.need_animal()
        images = opened.experiment.need_images()

        def work(progress: Progress) -> _Rgb:
            straight = straighten(results, particle, images=images, progress=progress)
            return _pixels(plot_straightened(straight))

        self._show_figure("The straightened animal", work)

    def _show_figure(
        self,
        name: str,
        work: Callable[[Progress], _Rgb],
        save: Callable[[_Rgb], None] | None = None,
    ) -> None:
        """Draw a figure of the chosen animal in the background, and show it in a window."""
        opened = self._opened()
        title, save = f"{name} of track {opened.chosen}", save or partial(self._save, opened)

        def show(rgb: _Rgb) -> None:
            window = QDialog(self._parent)
            window.setWindowTitle(title)
            window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
            label, pixmap = QLabel(), to_pixmap(rgb)
            room = self._parent.screen().availableSize() - QSize(60, 140)
            smooth = Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.SmoothTransformation
            label.setPixmap(pixmap.scaled(room.boundedTo(pixmap.size()), *smooth))
            keep = button("PNG…", "Save this figure", lambda: save(rgb))
            window.setLayout(column(label, row(None, keep)))
            window.show()

        when_done(self._jobs.submit(name, work, supersede=True), show, self._parent)

    def _save(self, opened: ReviewState, rgb: _Rgb) -> None:
        if answer := self._ask_name(opened, ".png"):
            check_screenshot(*answer)
            save_screenshot(Image.fromarray(rgb), answer[0])
            _log.info("Saved %s.", answer[0])

    def _panels(self) -> None:
        opened, typed = self._opened(), self.animals.value.replace(",", " ").split()
        if not all(word.isdecimal() for word in typed):
            raise GaplessError(
                f"Animals cannot be {self.animals.value!r}; write IDs, as in 1, 4, 7"
            )
        part = self._chosen_part()
        animals = [part.pop("follow")] if "follow" in part else []
        self._export(opened, ".pdf", ".svg", animals=[*animals, *map(int, typed)], **part)

    def _mp4(self) -> None:
        self._export(self._opened(), ".mp4", **self._chosen_part())

    def _tiff(self) -> None:
        self._export(self._opened(), ".ome.tif", **self._chosen_part())

    def _png(self) -> None:
        self._pause()
        opened, part = self._opened(), self._chosen_part()
        if self._canvas.projection.present and "follow" not in part:
            self._export(opened, ".png", figure="projection", **part)
        else:
            index = np.searchsorted(opened.experiment.need_images().numbers, opened.number)
            self._export(opened, ".png", frames=int(index), **part)

    def _chosen_part(self) -> dict[str, Any]:
        if self.part.value == ANIMAL:
            return {"follow": self._opened().need_animal()}
        view = self._canvas.field.view()
        return {"region_um": view.region} if view and self.part.value == IN_VIEW else {}

    def _ask_name(self, opened: ReviewState, *suffixes: str) -> tuple[Path, bool] | None:
        source = opened.experiment.path
        folder = source if opened.corrections else source.parent
        suggestion = numbered_path(folder, bare_name(source), suffixes[0])
        return dialogs.ask_new_file(self._parent, "Export", suggestion, *suffixes)

    def _export(self, opened: ReviewState, *suffixes: str, **options: Any) -> None:
        video, options = opened.experiment.need_images(), {"frames": _frames(opened)} | options
        if not (answer := self._ask_name(opened, *suffixes)):
            return
        path, agreed = answer

        def work(progress: Progress) -> None:
            if opened.corrections:
                opened.corrections.jobs.wait()
            tracks = opened.snapshot.results if opened.snapshot else None
            export(video, path, tracks=tracks, overwrite=agreed, progress=progress, **options)
            _log.info("Saved %s.", path)

        self._jobs.submit(EXPORT, work)


def _frames(opened: ReviewState) -> slice | None:
    """The selected range among the images' frames, of which the results may cover only some."""
    if not opened.range:
        return None
    first, last = np.searchsorted(opened.experiment.need_images().numbers, opened.range_frames)
    return slice(int(first), int(last) + 1)


def _pixels(figure: Figure) -> _Rgb:
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
