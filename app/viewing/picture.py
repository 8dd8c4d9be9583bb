from gapless.app.viewing.images import FieldImage as FieldPicture
from gapless.app.viewing.images import Pixels, Region, View

__all__ = ["FieldPicture", "Pixels", "Region", "View"]
