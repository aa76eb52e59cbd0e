"""Each row's setting and outcome: Pauli bases on all sites or on some."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torchqst.errors import listed
from torchqst.io.interpreting import spellings
from torchqst.io.interpreting.spellings import refuse
from torchqst.io.schema import Schema
from torchqst.io.source import option
from torchqst.io.symbols import cells
from torchqst.io.table import Column, Place, Table
from torchqst.measurement import povms
from torchqst.measurement.merging import distinct_rows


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
        if outcome is None:
            return choices, setting, None
        if measured.all() or self.schema.endian or self.schema.clbits:
            return choices, setting, self.digits(outcome, place, n)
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
        return *distinct_rows(bases), None if outcome is None else outcomes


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
