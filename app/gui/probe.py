"""Run as a process of its own: exits with 0 if napari could draw here."""

import sys

from qtpy.QtGui import QGuiApplication, QOpenGLContext

if __name__ == "__main__":
    application = QGuiApplication([])
    sys.exit(0 if QOpenGLContext().create() else "OpenGL is not available")
