"""The files of measurements, one module a format."""
