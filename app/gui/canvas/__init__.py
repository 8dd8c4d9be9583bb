"""Scenes drawn as napari layers."""
