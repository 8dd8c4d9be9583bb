"""Whole videos: their sources, resumable jobs, and the machines that run them."""
