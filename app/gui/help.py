"""The manual and the list of keys, each in a window of its own."""

from pathlib import Path

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QImage, QTextDocument
from qtpy.QtWidgets import QDialog, QMenu, QPushButton, QTextBrowser, QWidget

import gapless
from gapless.app.gui import dialogs
from gapless.app.gui.widgets import button, column, guarded, row
from gapless.errors import GaplessError
from gapless.logs import log_path

_IMAGE_PX = 820
_MOUSE = {
    "Wheel, drag": "Zoom and pan the image",
    "Click": "Choose an animal",
    "Shift-click": "In Review, choose a second animal, to join or swap with",
    "Drag on the strip": "In Review, select a range of time; Ctrl-wheel zooms",
    "Ctrl-click": "In Review, move the chosen animal; on the trace, add or remove a pump",
}


class _Page(QTextBrowser):
    def loadResource(self, kind: int, name: QUrl | str) -> object:  # noqa: N802
        """Qt would show each image at its full size, wider than the page."""
        found = super().loadResource(kind, name)
        if kind != QTextDocument.ResourceType.ImageResource.value or not found:
            return found
        image = QImage.fromData(found)
        width = min(image.width(), _IMAGE_PX)
        return image.scaledToWidth(width, Qt.TransformationMode.SmoothTransformation)


def manual_folder() -> Path:
    """The manual's pages, which an installed package holds and a checkout has in `docs`."""
    packaged = Path(gapless.__file__).parent / "manual"
    for folder in (packaged, Path(__file__).resolve().parents[2] / "docs"):
        if (folder / "index.md").is_file():
            return folder
    raise GaplessError(f"the manual is missing from {packaged}; install gapless again")


def fill_help_menu(menu: QMenu, panel: QWidget) -> None:
    """Put our entries at the top of a menu."""
    first = next(iter(menu.actions()), None)
    entries = {
        "gapless Manual": lambda: show_manual(panel),
        "Keys and Mouse": lambda: show_keys(panel),
        "Show the Log File": lambda: dialogs.show_file(log_path().parent),
    }
    for text, action in entries.items():
        entry = menu.addAction(text)
        entry.triggered.connect(guarded(text, action))
        if first:
            menu.insertAction(first, entry)
    if first:
        menu.insertSeparator(first)


def show_manual(panel: QWidget) -> None:
    page = _Page(openExternalLinks=True)
    page.setSearchPaths([str(manual_folder())])
    page.setSource(QUrl.fromLocalFile(str(manual_folder() / "index.md")))
    back = button("Back", "The page before", page.backward, "Alt+Left")
    _show(panel, "gapless manual", page, back, button("Contents", "The first page", page.home))


def show_keys(panel: QWidget) -> None:
    """The list is read from the buttons themselves, so it cannot fall behind them."""
    keys = {
        keys: each.toolTip().removesuffix(f" ({keys})")
        for each in panel.window().findChildren(QPushButton)
        if (keys := each.property("keys"))
    }
    ordered = sorted(keys.items(), key=lambda entry: not entry[0][1:].isdigit())  # F1... first
    rows = "".join(f"| {key} | {does} |\n" for key, does in [*ordered, *_MOUSE.items()])
    page = QTextBrowser()
    page.setMarkdown(f"| Key | Does |\n|---|---|\n{rows}")
    _show(panel, "Keys and mouse", page)


def _show(panel: QWidget, title: str, page: QTextBrowser, *buttons: QWidget) -> None:
    window = QDialog(panel.window())
    window.setWindowTitle(title)
    window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    page.setStyleSheet("QTextBrowser { background: white; color: black; }")
    window.setLayout(column(row(*buttons, None), page))
    room = panel.screen().availableSize()
    window.resize(min(900, room.width() - 80), min(900, room.height() - 120))
    window.show()
