"""Videos, pictures and OME-TIFF from reconstructions. Nothing here needs Qt."""

from gapless.app.export.drawing import particle_colour
from gapless.app.export.exporting import export
from gapless.app.export.figures import Picture, animal_strip, draw_frame, time_projection

__all__ = ["Picture", "animal_strip", "draw_frame", "export", "particle_colour", "time_projection"]
