"""The published method and its dense operator, for comparison."""
