"""The files of measurements: one module a format, which registers itself on import."""

from torchqst.io.formats import csv_counts, json_counts, npz_counts, randommeas, text_shots

__all__ = ["csv_counts", "json_counts", "npz_counts", "randommeas", "text_shots"]
