from gapless.app.viewing.images import FieldImage as FieldPicture
from gapless.app.viewing.images import Pixels, View
from gapless.optics import Region

__all__ = ["FieldPicture", "Pixels", "Region", "View"]
