"""What calibration measures by reconstructing: the band's blur, and matches free of its bias."""
