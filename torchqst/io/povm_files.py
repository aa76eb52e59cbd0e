"""A user's own measurement, as an .npy file of local effects or of global vectors."""

from torchqst.io.arrays import parse_npy
from torchqst.io.source import FilePath, naming, read_bytes
from torchqst.measurement import POVM, LocalPOVM, povms


def load_povm(path: FilePath, n: int | None = None) -> LocalPOVM:
    """The effects in an .npy: (outcomes, d, d) for each of n sites, or (n, outcomes, d, d).

    Args:
        path: The .npy file.
        n: The number of sites, if the file has the effects of one.

    Returns:
        A measurement with one setting.

    Examples:
        >>> np.save("effects.npy", [np.diag([1, 0]), np.diag([0, 1])])
        >>> qst.io.load_povm("effects.npy", 3).n
        3
    """
    with naming(path):
        return povms.from_effects(parse_npy(read_bytes(path)), n)


def load_vectors(path: FilePath, d: int = 2) -> POVM:
    """The measurement of `povms.from_vectors`, for the array in a file."""
    with naming(path):
        return povms.from_vectors(parse_npy(read_bytes(path)), d)
