"""From the sensors' overlapping copies to the whole field."""
