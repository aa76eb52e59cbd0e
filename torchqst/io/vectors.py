"""A user's global measurement, as an .npy file of vectors."""

from torchqst.io.arrays import parse_npy
from torchqst.io.source import FilePath, naming, read_bytes
from torchqst.measurement import POVM, povms


def load_vectors(path: FilePath, d: int = 2) -> POVM:
    """The measurement of `povms.from_vectors`, for the array in a file."""
    with naming(path):
        return povms.from_vectors(parse_npy(read_bytes(path)), d)
