"""Each row's setting and outcome: Pauli bases on all sites or on some, and wave plates."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torchqst.errors import listed
from torchqst.io.interpreting.amounts import Amounts
from torchqst.io.schema import PLATES, Schema
from torchqst.io.source import option, shown
from torchqst.io.symbols import cells, spellings
from torchqst.io.symbols.spellings import refuse
from torchqst.io.table import Column, Place, Table, together
from torchqst.measurement import LocalPOVM, povms
from torchqst.measurement.merging import distinct_rows

# Of the slow axis against the fast one. A polariser's angle turns the axis that it transmits.
_DELAYS = {"qwp": 1j, "hwp": -1}


@dataclass
class Sites:
    table: Table
    schema: Schema
    notes: list[str | None] = field(default_factory=list)

    def letters(self, basis: Column, place: Place) -> np.ndarray:
        """The codes of each of `basis.values`."""
        letters = cells.parse_bases(basis.values, basis.places(place), signed=True)
        return letters[:, ::-1] if self.schema.reverse in ("bases", "both") else letters

    def digits(self, outcome: Column, place: Place, width: int | None) -> np.ndarray:
        spreadsheet = self.table.heading is not None
        digits, note = spellings.parse_outcomes(outcome, place, width, self.schema, spreadsheet)
        self.notes.append(note)
        digits = self.schema.letters.digits(digits)
        return digits[:, ::-1] if self.schema.reverse in ("outcomes", "both") else digits

    def pauli(
        self, basis: Column, outcome: Column | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The distinct bases, each row's index among them, and the outcomes (rows, n)."""
        if (sites := self.schema.cells(self.table, "sites")) is not None:
            return self._on_sites(sites, basis, outcome)
        place = self.table.place
        choices, index = distinct_rows(self.letters(basis, place))
        setting = index.astype(basis.codes.dtype)[basis.codes]
        n, measured = choices.shape[1], choices != povms.UNMEASURED
        if outcome is None or measured.all() or self.schema.endian or self.schema.clbits:
            return choices, setting, outcome and self.digits(outcome, place, n)
        widths = measured.sum(1)[setting]
        lengths = np.array([len(c.split() if " " in c else c) for c in outcome.values])
        if (lengths[outcome.codes] > widths).any():
            return choices, setting, self.digits(outcome, place, n)
        rule = f"must list all {n} sites, or in every row just those that are measured."
        refuse(outcome, place, lengths[outcome.codes] < widths, "outcome", rule)
        cells.check_size(len(setting), n)
        outcomes = np.zeros((len(setting), n), np.uint16)
        for width, rows, at in _by_width(widths, place):
            where = np.nonzero(measured[setting[rows]])[1].reshape(-1, width)
            outcomes[rows[:, None], where] = self.digits(outcome.take(rows), at, width)
        self.notes.append("outcomes list the measured sites only")
        return choices, setting, outcomes

    def _on_sites(
        self, sites: Column, basis: Column, outcome: Column | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Where a column names the qubits of each row, the chain is all that are named."""
        widths = np.array([len("".join(cell.split())) for cell in basis.values])[basis.codes]
        first, place = np.unique(sites.codes, return_index=True)[1], self.table.place
        named = list(map(_qubits, sites.values, widths[first].tolist()))
        rule = (
            "do not name a different qubit for each letter of the basis. If that column holds "
            f"something else, pass {option('columns', {'sites': None})}."
        )
        refuse(sites, place, np.array(list(map(len, named)))[sites.codes] != widths, "sites", rule)
        qubits = sorted({qubit for numbers in named for qubit in numbers})
        cells.check_size(len(sites), cells.check_width(len(qubits), place(0)))
        self.notes.append(f"the chain is the qubits {listed(list(map(str, qubits)), 8)}")
        bases = np.full((len(widths), len(qubits)), povms.UNMEASURED, np.uint8)
        outcomes = np.zeros(bases.shape, np.uint16)
        for width, rows, at in _by_width(widths, place):
            table = np.searchsorted(qubits, [q if len(q) == width else [0] * width for q in named])
            where, part = (rows[:, None], table[sites.codes[rows]]), basis.take(rows)
            bases[where] = self.letters(part, at)[part.codes]
            if outcome is not None:
                outcomes[where] = self.digits(outcome.take(rows), at, width)
        return *distinct_rows(bases), outcome and outcomes

    def plates(self) -> tuple[LocalPOVM, np.ndarray]:
        """The light meets each arm's elements in turn, and then a splitter that transmits H.

        A plate with its fast axis at θ from H is R(θ)·diag(1, delay)·R(-θ), with R a rotation.
        """
        schema, table = self.schema, self.table
        there = [plate for plate in PLATES if schema.of(plate)]
        if (
            sorted(schema.plates or []) != sorted(there)
            or "polariser" in (schema.plates or [])[:-1]
        ):
            raise table.error(
                f"{listed(list(map(shown, schema.of(*PLATES))))} seem to be angles, of fast axes "
                "from H and before a splitter that transmits H. If so, say in which order the "
                f"light meets them, as in {option('plates', there)}."
            )
        if len(arms := {len(schema.of(plate)) for plate in there}) > 1 or schema.reverse:
            raise table.error("each kind of plate needs one column an arm, in the order of sites.")
        setting = together(*(table.columns[name].codes for name in schema.of(*PLATES)))
        first, read = np.unique(setting, return_index=True)[1], Amounts(table, schema).numbers
        angles = {p: np.stack([read(name)[0][first] for name in schema.of(p)], 1) for p in there}
        # Degrees as small as these would measure nothing but H.
        in_degrees = max(abs(some).max() for some in angles.values()) > 2 * np.pi
        self.notes.append(
            f"{', '.join(schema.plates or [])} in {'degrees' if in_degrees else 'radians'}"
        )
        unitaries = np.tile(np.eye(2) + 0j, (len(first), arms.pop(), 1, 1))
        for plate in schema.plates or []:
            angle = np.radians(angles[plate]) if in_degrees else angles[plate]
            back = np.moveaxis(
                [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], (0, 1), (2, 3)
            )
            unitaries = back @ unitaries
            if plate in _DELAYS:
                unitaries = back.mT @ np.diag([1, _DELAYS[plate]]) @ unitaries
        return povms.from_unitaries(
            unitaries.conj() if schema.circular == "L" else unitaries
        ), setting


def _qubits(cell: str, width: int) -> list[int]:
    numbers = list(map(int, re.findall(r"\d{1,9}", cell)))
    if len(numbers) == 2 < width and re.fullmatch(r"\d+ ?(-|\.\.) ?\d+", cell):
        numbers = list(range(numbers[0], min(numbers[1], numbers[0] + width) + 1))
    return numbers if len(set(numbers)) == len(numbers) else []


def _by_width(widths: np.ndarray, place: Place) -> Iterator[tuple[int, np.ndarray, Place]]:
    """Each number of sites above 0, the rows that have it, and where those stand."""
    for width in np.unique(widths[widths > 0]).tolist():
        rows = np.flatnonzero(widths == width)
        yield width, rows, lambda row, rows=rows: place(int(rows[row]))  # type: ignore[misc]
