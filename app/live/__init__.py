"""The live pipeline and its controls, the same with and without a window. No Qt."""
