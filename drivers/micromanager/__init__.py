"""Micro-Manager's core and its devices, operated as one instrument."""
