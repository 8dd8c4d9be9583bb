from gapless.app.gui.canvas.canvas import Canvas as Stage

__all__ = ["Stage"]
