"""The desktop application and the napari plugin. Only this package imports Qt."""
