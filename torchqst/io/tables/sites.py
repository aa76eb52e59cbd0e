"""Rows that measured only some sites, spread out along the whole chain."""

import re
from collections.abc import Iterator

import numpy as np

from torchqst.errors import InputError, listed
from torchqst.io.source import shown
from torchqst.io.text import cells
from torchqst.io.text.table import Column, Place


def by_width(widths: np.ndarray, place: Place) -> Iterator[tuple[int, np.ndarray, Place]]:
    """Each number of sites, the rows that have it, and where those stand."""
    order = np.argsort(widths, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(widths[order])) + 1):
        yield int(widths[rows[0]]), rows, lambda row, rows=rows: place(int(rows[row]))  # type: ignore[misc]


def positions(sites: Column, widths: np.ndarray, place: Place) -> tuple[list[list[int]], int, str]:
    """For each of `sites.values`, the places of its qubits on the chain of all that are named.

    `widths` (rows,) has the letters of each row's basis. Also returns n, and a note.
    """
    first = np.unique(sites.codes, return_index=True)[1]
    named = []
    for cell, width in zip(sites.values, widths[first].tolist(), strict=True):
        numbers = list(map(int, re.findall(r"\d{1,9}", cell)))
        if len(numbers) == 2 < width and re.fullmatch(r"\d+ ?(-|\.\.) ?\d+", cell):
            numbers = list(range(numbers[0], min(numbers[1], numbers[0] + width) + 1))
        named.append(numbers if len(set(numbers)) == len(numbers) else [])
    wrong = np.array(list(map(len, named)))[sites.codes] != widths
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{place(row)}: {shown(sites[row])} does not name {widths[row]} different qubits, one "
            "for each letter of the basis. If that column holds something else, pass "
            "'data.columns={sites:null}'."
        )
    qubits = sorted({qubit for numbers in named for qubit in numbers})
    cells.check_size(len(sites), cells.check_width(len(qubits), place(0)))
    site = {qubit: index for index, qubit in enumerate(qubits)}
    note = f"the chain is the qubits {listed(list(map(str, qubits)), 8)}"
    return [[site[qubit] for qubit in numbers] for numbers in named], len(qubits), note
