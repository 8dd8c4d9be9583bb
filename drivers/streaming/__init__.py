"""The threads that carry the cameras' images into whole frames."""
