"""The files of measurements: one module a format, which registers itself on import."""

from torchqst.io.formats import (
    csv_counts,
    json_counts,
    npy_shots,
    npz_counts,
    pygsti,
    randommeas,
    text_shots,
    xlsx,
)

__all__ = [
    "csv_counts",
    "json_counts",
    "npy_shots",
    "npz_counts",
    "pygsti",
    "randommeas",
    "text_shots",
    "xlsx",
]
