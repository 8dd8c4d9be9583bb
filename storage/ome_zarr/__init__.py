"""Our own formats: raw and sparse recordings, and reconstructions."""
