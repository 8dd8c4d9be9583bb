"""Sparse frames: the cells of 4×4 pixels that differ from the background, and no others.

A window of 2×2 cells is lit if its sum is more than 4 standard deviations from the background's.
Windows overlap, so keeping every cell of a lit window leaves a margin round each object.

On reading, the other cells are filled with the background plus made-up noise of the measured
strength. Whatever measures black level and noise from a frame's dark pixels then finds what it
would have found in the original.
"""
