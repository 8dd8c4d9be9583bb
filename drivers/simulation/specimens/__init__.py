"""Simulated specimens with known truth."""
