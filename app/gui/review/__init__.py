"""The widgets of review mode."""
