"""Readers of other programs' recordings and calibrations."""
