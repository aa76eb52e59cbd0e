"""Wave plates. The light meets each arm's elements in turn, then a splitter that transmits H.

A plate with its fast axis at θ from H is R(θ)·diag(1, delay)·R(-θ), with R a rotation. A polariser
at θ takes the place of the splitter, and so acts as R(-θ) before it.
"""

import numpy as np

from torchqst.errors import listed, shown
from torchqst.io.interpreting.amounts import Amounts
from torchqst.io.schema import PLATES, Schema
from torchqst.io.source import option
from torchqst.io.table import Table, together
from torchqst.measurement import LocalPOVM, povms

_DELAYS = {"qwp": 1j, "hwp": -1}


def read_plates(
    table: Table, schema: Schema, notes: list[str | None]
) -> tuple[LocalPOVM, np.ndarray]:
    """The measurement, and each row's setting."""
    order, there = schema.plates or [], [plate for plate in PLATES if schema.of(plate)]
    if sorted(order) != sorted(there) or "polariser" in order[:-1]:
        raise table.error(
            f"{listed(list(map(shown, schema.of(*PLATES))))} seem to be angles, of fast axes from "
            "H and before a splitter that transmits H. If so, say in which order the light meets "
            f"them, as in {option('plates', there)}."
        )
    if len({len(schema.of(plate)) for plate in order}) > 1 or schema.reverse:
        raise table.error("each kind of plate needs one column an arm, in the order of the sites.")
    setting = together(*(table.columns[name].codes for name in schema.of(*PLATES)))
    first, read = np.unique(setting, return_index=True)[1], Amounts(table, schema).numbers
    angles = np.array([[read(name)[0][first] for name in schema.of(plate)] for plate in order])
    # Degrees as small as these would measure nothing but H.
    in_degrees = abs(angles).max() > 2 * np.pi
    notes.append(f"{', '.join(order)} in {'degrees' if in_degrees else 'radians'}")
    unitaries = np.eye(2) + 0j
    for plate, angle in zip(order, np.radians(angles) if in_degrees else angles, strict=True):
        cos, sin = np.cos(angle), np.sin(angle)
        rotation = np.array([[cos, sin], [-sin, cos]]).T
        unitaries = rotation.mT @ unitaries
        if plate in _DELAYS:
            unitaries = rotation @ np.diag([1, _DELAYS[plate]]) @ unitaries
    return povms.from_unitaries(unitaries.conj() if schema.circular == "L" else unitaries), setting
