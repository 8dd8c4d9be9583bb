"""What both modes need from the computer: threads, file names, settings and a screen."""
