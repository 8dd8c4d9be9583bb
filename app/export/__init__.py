"""Videos, pictures and OME-TIFF from reconstructions. Nothing here needs Qt."""

from gapless.app.export.drawing import particle_colour as particle_colour
from gapless.app.export.exporting import export
from gapless.app.export.figures import Picture, time_projection
from gapless.app.export.figures import animal_strip as animal_strip
from gapless.app.export.figures import draw_frame as draw_frame

# The public names. Those imported `as` themselves serve only gapless's other packages.
__all__ = ["Picture", "export", "time_projection"]
