"""Every question that the window puts to the user."""

from pathlib import Path

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import (
    QApplication,
    QFileDialog,
    QInputDialog,
    QMessageBox,
    QPlainTextEdit,
    QWidget,
)

from gapless.errors import GaplessError


def keep_our_keys(keep: bool) -> None:
    """Use Qt's own dialogs for now. The system's would swallow the key that stops the cameras."""
    QApplication.setAttribute(Qt.ApplicationAttribute.AA_DontUseNativeDialogs, keep)


def show_file(path: Path) -> None:
    """Open a file or folder in the program that the desktop has for it."""
    if not QDesktopServices.openUrl(QUrl.fromLocalFile(str(path))):
        raise GaplessError(f"no program here would show {path}; open it yourself")


def show_text(parent: QWidget, title: str, text: str) -> None:
    page = QPlainTextEdit(text, parent.window(), readOnly=True)
    page.setWindowFlag(Qt.WindowType.Dialog)
    page.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    page.setWindowTitle(title)
    page.resize(640, 420)
    page.show()


def ask_file(parent: QWidget, title: str, kinds: str = "") -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, "", kinds)
    return Path(name) if name else None


def ask_folder(parent: QWidget, title: str) -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title)
    return Path(name) if name else None


def ask_new_file(
    parent: QWidget, title: str, suggestion: Path, *suffixes: str
) -> tuple[Path, bool] | None:
    """A name that ends in one of `suffixes`, and whether the user agreed to replace what has it."""
    kinds = ";;".join(f"*{suffix}" for suffix in suffixes)
    name, kind = QFileDialog.getSaveFileName(parent, title, str(suggestion), kinds)
    if not name:
        return None
    if name.lower().endswith(suffixes):
        return Path(name), Path(name).exists()
    return Path(name + (kind[1:] or suffixes[0])), False  # the dialog did not ask about this name


def ask_text(parent: QWidget, title: str, question: str, suggestion: str) -> str | None:
    text, agreed = QInputDialog.getText(parent, title, question, text=suggestion)
    return text.strip() if agreed else None


def confirm(parent: QWidget, title: str, question: str) -> bool:
    yes, no = QMessageBox.StandardButton.Yes, QMessageBox.StandardButton.No
    return QMessageBox.question(parent, title, question, yes | no, no) == yes
