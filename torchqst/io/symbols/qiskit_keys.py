"""The keys of Qiskit's counts: clbit 0 rightmost, spaces between registers, or unpadded hex."""

import re
from collections.abc import Sequence

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.io.source import option, shown
from torchqst.io.symbols.cells import Place, parse_outcomes


def parse_keys(
    keys: Sequence[str], place: Place, width: int | None, clbits: list[int] | None
) -> np.ndarray:
    """Bits (rows, n), in which column j is clbit `clbits[j]`, by default clbit j.

    `width` is n where a basis gives it. A hex key does not show how many clbits there are.
    """
    if clbits is not None and width is not None and len(clbits) != width:
        raise InputError(f"clbits lists {len(clbits)} bits, but {width} are measured.")
    least = width if clbits is None else max(clbits) + 1
    if least is not None and least > limits.MAX_SITES * 4:
        raise InputError(f"clbit {least - 1:,} is beyond the limit of {limits.MAX_SITES * 4:,}.")
    size, cells = None, []
    for row, key in enumerate(keys):
        bits = key.replace(" ", "").removeprefix("0b")
        if least is not None and re.fullmatch("0[xX][0-9a-fA-F]+", bits):
            bits = f"{int(bits, 16):0{least}b}"
        elif not bits or bits.strip("01"):
            raise InputError(
                f"{place(row)}: {shown(key)} is not a Qiskit key: bits, or hex with a basis or "
                "clbits to give its width."
            )
        elif len(bits) != (size := size or len(bits)):
            raise InputError(
                f"{place(row)}: key {shown(key)} has {len(bits)} bits, but others have {size}."
            )
        if least is not None and len(bits) < least:
            raise InputError(
                f"{place(row)}: key {shown(key)} has {len(bits)} bits, but {least} are needed."
            )
        if clbits is None and least is not None and len(bits) > least:
            raise InputError(
                f"{place(row)}: key {shown(key)} has {len(bits)} bits, but {least} are measured. "
                f"Say which clbits those are, as in {option('clbits', [1, 2, 3])}."
            )
        cells.append(bits[::-1][:least])
    outcomes = parse_outcomes(cells, place)
    return outcomes if clbits is None else outcomes[:, clbits]
