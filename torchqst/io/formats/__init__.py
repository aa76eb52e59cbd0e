"""The files of measurements. Each format registers itself on import."""

from torchqst.io.formats import npy_shots, npz_counts, randommeas, tables, text_shots, xlsx

__all__ = ["npy_shots", "npz_counts", "randommeas", "tables", "text_shots", "xlsx"]
