"""Tracks with their corrections, tables and files."""
