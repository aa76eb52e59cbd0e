"""From a table to a record."""

from dataclasses import replace

from torchqst.errors import InputError
from torchqst.io.options import Options
from torchqst.io.record import Record
from torchqst.io.text import cells
from torchqst.io.text.qiskit_keys import parse_keys
from torchqst.io.text.table import Table


def interpret(table: Table, options: Options) -> Record:
    others, place = dict(table.columns), table.place
    if "outcome" not in others:
        raise InputError("there is no column 'outcome'.")
    bases = counts = width = None
    if (column := others.pop("basis", None)) is not None:
        bases = cells.parse_bases(column.values, column.places(place))[column.codes]
        width = bases.shape[1]
    column = others.pop("outcome")
    keys, first = column.values, column.places(place)
    if width is not None and options.clbits is None:
        keys = cells.restore_zeros(keys, width, first)
    if options.qiskit:
        outcomes = parse_keys(keys, first, width, options.clbits)[column.codes]
    else:
        outcomes = cells.parse_outcomes(keys, first, width)[column.codes]
    if (column := others.pop("count", None)) is not None:
        counts = cells.parse_counts(
            column.values, column.places(place), decimal_point=table.decimal_point
        )[column.codes]
    if bases is None:
        record = Record(outcomes, counts, place=place)
    else:
        record = Record.pauli(bases, outcomes, counts, place)
    return replace(record, columns=others, notes=table.notes)
