"""Figures of the whole video and of one animal, and exports."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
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
from gapless.app.gui.widgets import button, choice, column, form, holding, offer, row
from gapless.app.review.experiment import Experiment
from gapless.app.review.session import EXPORT, ReviewSession
from gapless.app.review.state import ReviewState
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
        self.figure_window: QDialog | None = None
        self.projection = button(
            "Projection", "Show the whole video in one image, coloured by time", self._project
        )
        self.strip = button("Strip", "Frames of the chosen animal side by side", self._strip)
        self.kymograph = button(
            "Kymograph", "The chosen animal's curvature along its body over time", self._kymograph
        )
        self.straightened = button(
            "Straightened", "The chosen animal laid straight, over time", self._straightened
        )
        self.part = choice("Export", "What to export", [FIELD, IN_VIEW, ANIMAL])
        self.mp4 = button("MP4…", "A video with tracks, scale bar and time", self._mp4)
        self.tiff = button("TIFF…", "OME-TIFF of all frames, with the pixel size", self._tiff)
        self.png = button("PNG…", "This frame, or the projection while it is shown", self._png)
        self._of_animals = (self.strip, self.kymograph, self.straightened)
        files = row(form(self.part), self.mp4, self.tiff, self.png)
        files.setStretch(0, 1)
        figures = row(self.projection, *self._of_animals, even=True)
        self.widget = holding(column(figures, files, None), 4)

    def show_experiment(self, experiment: Experiment | None) -> None:
        tracked = experiment is not None and experiment.results is not None
        offer(self.part, [FIELD, IN_VIEW, ANIMAL] if tracked else [FIELD, IN_VIEW], FIELD)
        for each in self._of_animals:
            each.setVisible(tracked)

    def _project(self) -> None:
        if self._canvas.projection.present:
            self._canvas.projection.remove()
            return
        opened = self._opened()
        video = opened.experiment.need_images()

        def show(projection: Picture) -> None:
            if self._opened() is opened and self._parent.isVisible():
                self._canvas.show_projection(projection.rgb, projection.grid)
                first_s, last_s = video.times_s[[0, -1]]
                _log.info("Blue is %.3g s and red %.3g s. Projection hides it.", first_s, last_s)

        def work(progress: Progress) -> Picture:
            return time_projection(video, annotate=False, progress=progress)

        when_done(self._jobs.submit("The projection", work, supersede=True), show, self._parent)

    def _strip(self) -> None:
        opened = self._opened()
        video, particle = opened.experiment.need_images(), opened.need_animal()
        draw = partial(animal_strip, video, opened.need_snapshot().tracks, particle)
        self._show_figure(
            "The strip",
            lambda progress: draw(size_px=_STRIP_PANEL_PX, progress=progress),
            lambda _: self._export(opened, ".png", follow=particle, figure="strip"),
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
            window = self.figure_window = QDialog(self._parent)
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

    def _ask_name(self, opened: ReviewState, suffix: str) -> tuple[Path, bool] | None:
        source = opened.experiment.path
        folder = source if opened.corrections else source.parent
        suggestion = numbered_path(folder, bare_name(source), suffix)
        return dialogs.ask_new_file(self._parent, "Export", suggestion, suffix)

    def _export(self, opened: ReviewState, suffix: str, **options: Any) -> None:
        video = opened.experiment.need_images()
        if not (answer := self._ask_name(opened, suffix)):
            return
        path, agreed = answer

        def work(progress: Progress) -> None:
            if opened.corrections:
                opened.corrections.jobs.wait()
            tracks = opened.snapshot.tracks if opened.snapshot else None
            export(video, path, tracks=tracks, overwrite=agreed, progress=progress, **options)
            _log.info("Saved %s.", path)

        self._jobs.submit(EXPORT, work)


def _pixels(figure: Figure) -> _Rgb:
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
