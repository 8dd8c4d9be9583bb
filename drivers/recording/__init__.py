"""Protocols, and writing their frames to disk."""
