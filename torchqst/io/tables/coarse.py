"""The records of expectation values, and of projectors that are no complete measurement."""

import itertools

import numpy as np

from torchqst.errors import InputError, Notice, listed
from torchqst.io.options import Options
from torchqst.io.record import Record
from torchqst.io.source import option
from torchqst.io.tables import amounts
from torchqst.io.tables.layout import Layout
from torchqst.measurement import povms
from torchqst.measurement.coarse import PauliParities, Projectors
from torchqst.measurement.merging import distinct_rows


def expectations(layout: Layout, strings: np.ndarray, options: Options) -> Record:
    """`strings` (rows, n) are the Pauli strings. Each row becomes two, one an eigenvalue."""
    found = amounts.read_expectations(layout, options)
    assert found.counts is not None
    trivial = (strings == povms.UNMEASURED).all(1)
    if trivial.all() or found.counts[trivial, 1].any():
        raise InputError(
            f"{layout.table.place(int(trivial.argmax()))}: the identity must have the expectation "
            "value 1, and other strings beside it."
        )
    rows = np.flatnonzero(~trivial)
    distinct, setting = distinct_rows(strings[rows])
    return Record(
        np.tile(np.array([[0], [1]], np.uint8), (len(rows), 1)),
        found.counts[rows].ravel(),
        np.repeat(setting, 2),
        PauliParities(distinct),
        columns={name: column.take(np.repeat(rows, 2)) for name, column in layout.others.items()},
        notes=found.notes,
        notices=found.notices + _absent_strings(distinct),
    )


def _absent_strings(strings: np.ndarray) -> tuple[Notice, ...]:
    """Whether every string on three adjacent sites is there, or every one of four sites."""
    n, acts = strings.shape[1], strings != povms.UNMEASURED
    first, span = acts.argmax(1), n - acts[:, ::-1].argmax(1) - acts.argmax(1)
    for width in range(1, min(n, 4 if n == 4 else 3) + 1):
        rows = np.flatnonzero(span == width)
        there = {(first[r], *strings[r, first[r] : first[r] + width]) for r in rows}
        absent = [
            " ".join(f"{'XYZ'[k]}{start + j}" for j, k in enumerate(letters) if k < 3)
            for start in range(n - width + 1)
            for letters in itertools.product(range(4), repeat=width)
            if max(letters[0], letters[-1]) < 3 and (start, *letters) not in there
        ]
        if absent:
            return (_incomplete(f"The expectation values lack {listed(absent)}."),)
    return ()


def _incomplete(finding: str) -> Notice:
    return Notice(
        "incomplete_settings", f"{finding} The fit's values for what is open come from the model."
    )


def is_partial(bases: np.ndarray, outcomes: np.ndarray) -> bool:
    """Whether some site never has one of the two projectors of a basis that it does have."""
    for states in (2 * bases + outcomes).T:
        seen = np.bincount(states, minlength=8)[:6].reshape(3, 2) > 0
        if (seen[:, 0] != seen[:, 1]).any():
            return True
    return False


def ask_about_missing(layout: Layout) -> InputError:
    return InputError(
        f"{layout.table.place(0)}: some projectors have no row, and the file does not say why. If "
        f"they were not measured, as with the usual 16 of two photons, pass "
        f"{option('missing', 'unmeasured')}. If they were, and never clicked, pass "
        "data.missing=zero."
    )


def exposures(layout: Layout) -> np.ndarray:
    """How long each row's projector was counted."""
    if "exposure" not in layout.roles:
        return np.ones(len(layout.table))
    times, _ = amounts.real_numbers(layout, "exposure")
    if (times <= 0).any():
        raise InputError(
            f"{layout.table.place(int(times.argmin()))}: the exposure must be above 0."
        )
    return times


def projectors(layout: Layout, bases: np.ndarray, outcomes: np.ndarray, options: Options) -> Record:
    """Each row is one projector that was counted; one that is listed twice was counted twice."""
    if "count" not in layout.roles or options.shots is not None:
        raise InputError(
            "data.missing=unmeasured needs the counts behind each projector: a column of counts, "
            "and no data.shots."
        )
    if (stray := (outcomes > 1).any(1)).any():
        raise InputError(
            f"{layout.table.place(int(stray.argmax()))}: a projector is 0 or 1 a site."
        )
    counts = amounts.read_counts(layout, np.zeros(len(bases), np.uint8), options).counts
    states, index = distinct_rows(2 * bases + outcomes)
    povm = Projectors(states, np.bincount(index, exposures(layout)))
    finding = (
        f"The {povm.base:,} projectors do not fix a state; {4**povm.n:,} independent ones would."
    )
    return Record(
        index[:, None],
        counts,
        povm=povm,
        place=layout.table.place,
        columns=layout.others,
        notes=(f"{povm.base:,} projectors counted one by one, at a steady rate that is not known",),
        notices=() if povm.is_complete() else (_incomplete(finding),),
    )
