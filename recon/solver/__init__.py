"""The sparse solver."""
