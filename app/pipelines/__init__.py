"""The work behind each command, shared by the window and Python."""
