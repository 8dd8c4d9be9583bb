"""Commands, the pipelines that join the other packages, and the napari interface."""
