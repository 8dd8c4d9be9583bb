"""The simulated microscope, from a specimen to the sensors' counts."""
