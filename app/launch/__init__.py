"""Running live or review mode from start to finish, with a window or without."""
