"""Ordinary videos: reading them, and making their animals bright on a dark ground."""
