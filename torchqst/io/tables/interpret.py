"""From the cells of a table to a record."""

from dataclasses import dataclass, field, replace

import numpy as np

from torchqst.errors import InputError, listed
from torchqst.io.options import Options
from torchqst.io.record import Record
from torchqst.io.source import option, shown
from torchqst.io.tables import amounts, coarse, spellings
from torchqst.io.tables.layout import Layout
from torchqst.io.tables.sites import by_width, positions
from torchqst.io.text import cells
from torchqst.io.text.table import Column, Place, is_unnamed
from torchqst.measurement import povms
from torchqst.measurement.merging import distinct_rows


def interpret(layout: Layout, options: Options) -> Record:
    """Read the bases, the outcomes and the counts, however they are spelt."""
    reader, place = (
        _Reader(options, spreadsheet=layout.table.heading is not None),
        layout.table.place,
    )
    basis, outcome = layout.roles.get("basis"), layout.roles.get("outcome")
    if basis is not None:
        basis = spellings.respell_bases(basis, place)
    are_projectors = False
    if outcome is not None:
        respelt = spellings.respell_outcomes(outcome, place, options, layout.signed)
        reader.notes.append(respelt.note)
        if respelt.bases is not None:
            _check_agree(basis, respelt.bases, outcome, place)
            basis, are_projectors = respelt.bases, "count" in layout.roles
        outcome = respelt.outcomes
    if basis is None:
        assert outcome is not None
        record = reader.bare(layout, outcome)
    else:
        if "sites" in layout.roles:
            choices, setting, outcomes = reader.on_sites(
                layout.roles["sites"], basis, outcome, place
            )
        else:
            choices, setting, outcomes = reader.on_chain(basis, outcome, place)
        if outcomes is None:
            record = coarse.expectations(layout, choices[setting], options)
        else:
            record = reader.pauli(layout, choices, setting, outcomes, are_projectors)
    passed = [name for name, c in layout.others.items() if len(c.values) > 1 and name != "file"]
    if passed := [name for name in passed if not (is_unnamed(name) or name == "entry")]:
        reader.notes.append(f"passed over {listed(list(map(shown, passed)), 4)}")
    notes = dict.fromkeys(filter(None, [*layout.table.notes, *record.notes, *reader.notes]))
    return replace(record, notes=tuple(notes), notices=layout.table.notices + record.notices)


def _check_agree(basis: Column | None, own: Column, outcome: Column, place: Place) -> None:
    if basis is None:
        return
    both = Column.join([basis.map(lambda cell: cell.replace(" ", "").upper()), own])
    for index, cell in enumerate(both.values):
        if len(set(cell.split(" "))) > 1:
            row = int((both.codes == index).argmax())
            raise InputError(
                f"{place(row)}: {shown(outcome[row])} is in the basis {own[row]}, but the row's "
                f"basis is {shown(basis[row])}."
            )


def _refuse_bare_counts(outcome: Column, place: Place) -> None:
    """Rows of 2^n numbers that have one total, or are far too large for outcomes, are counts."""
    rows = [cell.split() for cell in outcome.values[:100]]
    width = len(rows[0])
    if width < 2 or width & (width - 1) or not all(len(row) == width for row in rows):
        return
    try:
        numbers = np.array(rows, float)
    except ValueError:
        return
    totals = numbers.sum(1)
    if len(rows) > 2 and numbers.max() > 16 and (numbers.max() > 255 or np.ptp(totals) == 0):
        raise InputError(
            f"{place(0)}: these look like the counts of the {width} outcomes of "
            f"{width.bit_length() - 1} qubits, one basis a row, but nothing says which basis. "
            f"List one for each row in a text file, and pass {option('bases', 'FILE')}."
        )


@dataclass
class _Reader:
    options: Options
    spreadsheet: bool
    notes: list[str | None] = field(default_factory=list)

    def letters(self, basis: Column, place: Place) -> np.ndarray:
        """Each of `basis.values` as X, Y, Z, I = 0, 1, 2, 3."""
        letters = cells.parse_bases(basis.values, basis.places(place), unmeasured=True)
        if self.options.format == "netket" and (letters == povms.UNMEASURED).any():
            self.notes.append("I as Z, as in NetKet")
            letters[letters == povms.UNMEASURED] = povms.PAULI_LABELS.index("Z")
        return letters[:, ::-1] if self.options.reverse in ("bases", "both") else letters

    def digits(self, outcome: Column, place: Place, width: int | None) -> np.ndarray:
        digits, note = spellings.parse_outcomes(
            outcome, place, width, self.options, self.spreadsheet
        )
        self.notes.append(note)
        return digits[:, ::-1] if self.options.reverse in ("outcomes", "both") else digits

    def bare(self, layout: Layout, outcome: Column) -> Record:
        if self.options.missing == "unmeasured" or self.options.reverse in ("bases", "both"):
            raise InputError("it has no bases, which data.missing and data.reverse=bases need.")
        if "count" not in layout.roles:
            _refuse_bare_counts(outcome, layout.table.place)
        outcomes = self.digits(outcome, layout.table.place, None)
        found = amounts.read_counts(layout, np.zeros(len(outcomes), np.uint8), self.options)
        return Record(
            outcomes,
            found.counts,
            None,
            None,
            layout.table.place,
            layout.others,
            found.notes,
            found.notices,
        )

    def on_chain(
        self, basis: Column, outcome: Column | None, place: Place
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The distinct bases, each row's index among them, and the outcomes (rows, n)."""
        choices, index = distinct_rows(self.letters(basis, place))
        setting = index.astype(basis.codes.dtype)[basis.codes]
        n, measured = choices.shape[1], choices != povms.UNMEASURED
        if outcome is None:
            return choices, setting, None
        if measured.all():
            return choices, setting, self.digits(outcome, place, n)
        widths = measured.sum(1)[setting]
        lengths = np.array(list(map(spellings.sites_in, outcome.values)))[outcome.codes]
        if (lengths > widths).any() or self.options.endian or self.options.clbits:
            return choices, setting, self.digits(outcome, place, n)
        if (lengths < widths).any():
            row = int((lengths < widths).argmax())
            raise InputError(
                f"{place(row)}: outcome {shown(outcome[row])} has {lengths[row]} sites, but the "
                f"basis measures {widths[row]} of {n}. Write the one or the other in every row."
            )
        cells.check_size(len(setting), n)
        outcomes = np.zeros((len(setting), n), np.uint16)
        for width, rows, at in by_width(widths, place):
            if width:
                sites = np.nonzero(measured[setting[rows]])[1].reshape(-1, width)
                outcomes[rows[:, None], sites] = self.digits(outcome.take(rows), at, width)
        self.notes.append("outcomes list the measured sites only")
        return choices, setting, outcomes

    def on_sites(
        self, sites: Column, basis: Column, outcome: Column | None, place: Place
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The same, where a column names the qubits of each row."""
        widths = np.array([len("".join(cell.split())) for cell in basis.values])[basis.codes]
        named, n, note = positions(sites, widths, place)
        self.notes.append(note)
        bases = np.full((len(widths), n), povms.UNMEASURED, np.uint8)
        outcomes = np.zeros((len(widths), n), np.uint16)
        for width, rows, at in by_width(widths, place):
            table = np.array([some if len(some) == width else [0] * width for some in named])
            where, part = (rows[:, None], table[sites.codes[rows]]), basis.take(rows)
            letters = self.letters(part, at)[part.codes]
            bases[where] = letters
            if outcome is not None:
                outcomes[where] = self.digits(outcome.take(rows), at, width)
        return *distinct_rows(bases), None if outcome is None else outcomes

    def pauli(
        self,
        layout: Layout,
        choices: np.ndarray,
        setting: np.ndarray,
        outcomes: np.ndarray,
        are_projectors: bool,
    ) -> Record:
        options = self.options
        if (unmeasured := choices == povms.UNMEASURED).any():
            ignored = outcomes[unmeasured[setting]].any()
            self.notes.append(
                "I as not measured" + ", and its outcomes passed over" * bool(ignored)
            )
            outcomes = np.where(unmeasured[setting], 0, outcomes)
        # Unequal times make the counts of one basis no sample of its probabilities.
        timed = (
            "exposure" in layout.roles
            and "count" in layout.roles
            and _varies(coarse.exposures(layout), setting)
        )
        unsaid = options.missing is None and (are_projectors or timed)
        if unsaid and coarse.is_partial(choices[setting], outcomes.clip(0, 1)):
            raise coarse.ask_about_missing(layout)
        if options.missing == "unmeasured" or timed:
            return coarse.projectors(layout, choices[setting], outcomes, options)
        found = amounts.read_counts(layout, setting, options)
        povm, place = povms.from_bases(choices), layout.table.place
        return Record(
            outcomes, found.counts, setting, povm, place, layout.others, found.notes, found.notices
        )


def _varies(values: np.ndarray, setting: np.ndarray) -> bool:
    """Whether some setting has two different values."""
    one = np.zeros(int(setting.max()) + 1)
    one[setting] = values
    return bool((values != one[setting]).any())
