"""The projection, the strip, and exports."""

import logging
from collections import deque
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialog, QLabel, QWidget

from gapless.app.desktop.jobs import Jobs
from gapless.app.desktop.names import bare_name, numbered_path
from gapless.app.export import animal_strip, export, time_projection
from gapless.app.gui import dialogs
from gapless.app.gui.canvas.canvas import Canvas
from gapless.app.gui.plots import to_pixmap
from gapless.app.gui.widgets import button, choice, column, form, row
from gapless.app.review.state import ReviewState
from gapless.progress import Progress

FIELD, IN_VIEW, ANIMAL = "Whole field", "What is in view", "Chosen animal"
_STRIP_PANEL_PX = 150

_log = logging.getLogger(__name__)


class ExportBox:
    def __init__(
        self, parent: QWidget, opened: Callable[[], ReviewState], jobs: Jobs, canvas: Canvas
    ) -> None:
        self._parent, self._opened, self._jobs, self._canvas = parent, opened, jobs, canvas
        self._to_show: deque[Callable[[], None]] = deque()
        self.strip_window: QDialog | None = None
        self.projection = button(
            "Projection", "Show the whole video in one picture, coloured by time", self._project
        )
        self.strip = button("Strip", "Show frames of the chosen animal side by side", self._strip)
        self.part = choice("Export", "What to export", [FIELD, IN_VIEW, ANIMAL])
        self.mp4 = button("MP4…", "A video with tracks, scale bar and time", self._mp4)
        self.tiff = button("TIFF…", "OME-TIFF of all frames, with the pixel size", self._tiff)
        self.png = button("PNG…", "This frame, or the projection while it is shown", self._png)
        buttons = (self.mp4, self.tiff, self.png)
        self.layout = row(self.projection, self.strip, form(self.part), *buttons)
        self.layout.setStretch(2, 1)

    def refresh(self) -> None:
        """Show the figures that the jobs have finished."""
        while self._to_show:
            self._to_show.popleft()()

    def _project(self) -> None:
        if self._canvas.projection.present:
            self._canvas.projection.remove()
            return
        opened = self._opened()
        video = opened.need_reconstruction()

        def show(rgb: Any, grid: Any) -> None:
            if self._opened() is opened:
                self._canvas.show_projection(rgb, grid)
                first_s, last_s = video.times_s[[0, -1]]
                _log.info("Blue is %.3g s and red %.3g s. Projection hides it.", first_s, last_s)

        def work(progress: Progress) -> None:
            picture = time_projection(video, annotate=False, progress=progress)
            self._to_show.append(lambda: show(picture.rgb, picture.grid))

        self._jobs.submit("The projection", work, supersede=True)

    def _strip(self) -> None:
        opened = self._opened()
        video, particle, snapshot = (
            opened.need_reconstruction(),
            opened.need_animal(),
            opened.snapshot,
        )
        assert snapshot

        def work(progress: Progress) -> None:
            rgb = animal_strip(
                video, snapshot.tracks, particle, size_px=_STRIP_PANEL_PX, progress=progress
            )
            self._to_show.append(lambda: self._show_strip(opened, particle, rgb))

        self._jobs.submit("The strip", work, supersede=True)

    def _show_strip(self, opened: ReviewState, particle: int, rgb: Any) -> None:
        window = self.strip_window = QDialog(self._parent)
        window.setWindowTitle(f"Animal {particle}")
        window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        picture = QLabel()
        picture.setPixmap(to_pixmap(rgb))
        save = button(
            "PNG…",
            "Save this strip",
            lambda: self._export(opened, ".png", follow=particle, figure="strip"),
        )
        window.setLayout(column(picture, row(None, save)))
        window.show()

    def _mp4(self) -> None:
        self._export(self._opened(), ".mp4", **self._chosen_part())

    def _tiff(self) -> None:
        self._export(self._opened(), ".ome.tif", **self._chosen_part())

    def _png(self) -> None:
        opened, part = self._opened(), self._chosen_part()
        if self._canvas.projection.present and "follow" not in part:
            self._export(opened, ".png", figure="projection", **part)
        else:
            self._export(opened, ".png", frames=opened.index, **part)

    def _chosen_part(self) -> dict[str, Any]:
        if self.part.value == ANIMAL:
            return {"follow": self._opened().need_animal()}
        view = self._canvas.field.view()
        return {"region_um": view.region} if view and self.part.value == IN_VIEW else {}

    def _export(self, opened: ReviewState, suffix: str, **options: Any) -> None:
        video, source = opened.need_reconstruction(), opened.experiment.path
        folder = source if opened.corrections else source.parent
        suggestion = numbered_path(folder, bare_name(source), suffix)
        if not (answer := dialogs.ask_new_file(self._parent, "Export", suggestion, suffix)):
            return
        path, agreed = answer

        def work(progress: Progress) -> None:
            if opened.corrections:
                opened.corrections.jobs.wait()
            tracks = opened.snapshot.tracks if opened.snapshot else None
            export(video, path, tracks=tracks, overwrite=agreed, progress=progress, **options)
            _log.info("Saved %s.", path)

        self._jobs.submit("The export", work)
