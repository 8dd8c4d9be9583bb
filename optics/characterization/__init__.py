"""Measuring a built microscope: focus, field curvature, depth of field and resolution."""
