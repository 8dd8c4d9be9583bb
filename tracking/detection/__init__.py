"""Finding bodies and their midlines in one image."""
