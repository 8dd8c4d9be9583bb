"""Following animals from frame to frame, through contacts."""
