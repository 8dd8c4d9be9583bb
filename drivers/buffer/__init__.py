"""The ring buffer that holds frames in memory, and copying into it."""
