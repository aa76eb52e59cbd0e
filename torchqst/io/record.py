"""What every reader and adapter produces, and how it becomes `Counts`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from torchqst.errors import InputError, Notice, StopNotice, listed
from torchqst.io.guessing.unexplained import Rows
from torchqst.io.povm_files import load_povm
from torchqst.io.schema import Schema, indices
from torchqst.io.source import FilePath, option, shown
from torchqst.io.symbols import cells
from torchqst.io.symbols.letters import Letters
from torchqst.io.table import Column, Place, row_number, stack, together
from torchqst.measurement import POVM, Counts, LocalPOVM, povms
from torchqst.measurement.base import SiteEffects
from torchqst.measurement.counting import counted
from torchqst.measurement.counting.paulis import (
    SIGNED,
    is_ideal_pauli,
    is_pauli,
    signed_bases,
    unsigned,
)
from torchqst.measurement.counts import whole_counts, whole_rows
from torchqst.measurement.local import on_sites
from torchqst.measurement.merging import distinct_rows, merge_povms
from torchqst.measurement.readout import fold_readout

POVMSpec: TypeAlias = FilePath | np.ndarray | POVM | Callable[[int], POVM] | None
Sites: TypeAlias = Iterable[int] | None

_NAMED: dict[str, Callable[[int], POVM]] = {
    "local_sic": povms.local_sic,
    # These two name a kind of measurement; the settings are always the file's.
    "pauli": lambda n: povms.pauli(n, bases="periodic", period=1),
    "local_haar": lambda n: povms.local_haar(n, settings=2),
}


@dataclass(frozen=True)
class Record:
    """Rows in the source's order. `povm` is None where the source does not say what it measured."""

    outcomes: np.ndarray
    counts: np.ndarray | None = None
    setting: np.ndarray | None = None
    povm: POVM | None = None
    place: Place = row_number
    #: Further columns, each a Column or one cell a row. `where` and `by` choose rows by them, and
    #: `pooled_rows` finds one that tells different experiments apart.
    columns: Mapping[str, Any] = field(default_factory=dict)
    #: What the summary should say about how the source was read, and the reader's warnings.
    notes: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    #: As `counted` takes them.
    exposure: np.ndarray | None = None
    background: np.ndarray | None = None
    only_listed: bool = False
    #: Each row's `prepare` and `circuit`, which belong to its setting.
    per_setting: Mapping[str, Column] = field(default_factory=dict)

    @classmethod
    def pauli(
        cls,
        bases: np.ndarray,
        outcomes: np.ndarray,
        counts: np.ndarray | None = None,
        place: Place = row_number,
    ) -> Record:
        """From each row's basis (rows, n), with X, Y, Z = 0, 1, 2."""
        choices, setting = distinct_rows(bases)
        return cls(outcomes, counts, setting, povms.from_bases(choices), place)

    def take(self, rows: np.ndarray) -> Record:
        """The rows of a mask."""
        index, names = (
            np.flatnonzero(rows),
            ("outcomes", "counts", "setting", "exposure", "background"),
        )
        changed: dict[str, Any] = {
            n: a[index] for n in names if (a := getattr(self, n)) is not None
        }
        for name in ("columns", "per_setting"):
            changed[name] = {k: Column.of(c).take(index) for k, c in getattr(self, name).items()}
        return replace(self, place=lambda row: self.place(int(index[row])), **changed)

    def to_counts(
        self,
        *,
        povm: POVMSpec = None,
        sites: Sites = None,
        confusion: Any = None,
        said: Schema | None = None,
    ) -> Counts:
        """`povm` and `confusion` describe the source's own columns; `sites` picks from them."""
        measured, notes, said = self.measurement(povm), list(self.notes), said or Schema()
        self._check_range(measured)
        setting, outcomes = whole_rows(measured, self.setting, self.outcomes)
        if (local := measured.local) is not None and "I" in (local.labels or ""):
            outcomes = self._without_unmeasured(local, setting, outcomes, said)
            notes += ["I as not measured"] * bool((local.choices == povms.UNMEASURED).any())
        if local is not None and local.labels == SIGNED and confusion is None:
            measured, setting, outcomes = unsigned(local, setting, outcomes)
        if self.povm is None and measured.name == povms.local_sic(1).name:
            notes.append("the SIC-POVM in the orientation of docs/designs.md")
        chosen = None if sites is None else indices("sites", sites, measured.n)
        doubt = self._doubt(measured, setting, outcomes, chosen, said)
        first = np.zeros(0, int)
        if self.per_setting and measured.local is not None and chosen is None:
            split = together(setting, *(column.codes for column in self.per_setting.values()))
            first = np.unique(split, return_index=True)[1]
            choices, setting = measured.local.choices[setting[first]], split
            measured = on_sites(measured.local, list(range(measured.n)), choices)
        if confusion is not None:
            measured = fold_readout(measured, confusion)
        extras = {"exposure": self.exposure, "background": self.background}
        if self.counts is not None and (
            self.only_listed or any(a is not None for a in extras.values())
        ):
            data = counted(
                measured, setting, outcomes, self.counts, **extras, only_listed=self.only_listed
            )
        else:
            data = Counts(measured, outcomes, self.counts, setting=setting)
        notes, notices = [*notes, *filter(None, [data.reading])], [*self.notices, *data.notices]
        if chosen is not None:
            data = _select(data, chosen)
            notes.append(f"its sites {listed(list(map(str, chosen)), 8)}")
        data.reading, data.notices = "; ".join(notes), [*notices, *filter(None, [doubt])]
        data.per_setting = {
            r: [c[k] for k in first] for r, c in self.per_setting.items() if len(first)
        }
        return data

    def _without_unmeasured(
        self, povm: SiteEffects, setting: np.ndarray, outcomes: np.ndarray, said: Schema
    ) -> np.ndarray:
        """Whatever a file holds for a site that was not measured is no outcome."""
        unmeasured = (povm.choices == povms.UNMEASURED)[setting]
        has_z = (povm.choices == povms.PAULI_LABELS.index("Z")).any() and said.bases is None
        doubted = (unmeasured & (outcomes > 0)).any(1)
        if doubted.any() and not has_z and "I" not in said.letters.said.values():
            raise InputError(
                f"{self.place(int(doubted.argmax()))}: a site under I has outcomes, which vary. If "
                f"I is no rotation before a Z measurement, as in NetKet, pass "
                f"{said.letters.advice({'I': 'Z'})}; if the site was not measured, pass "
                f"{said.letters.advice({'I': 'I'})}."
            )
        return np.where(unmeasured, 0, outcomes)

    def _doubt(
        self,
        povm: POVM,
        setting: np.ndarray,
        outcomes: np.ndarray,
        sites: list[int] | None,
        said: Schema,
    ) -> Notice | None:
        """Whether a column says that these are not simply the counts of one state."""
        for role, column in self.per_setting.items():
            if len(column.values) > 1:
                return StopNotice(
                    "pooled_rows",
                    f"The rows differ in `{role}`, so they are not of one state. Keep one with "
                    f"{option('where', {[*said.of(role), role][0]: column[0]})}.",
                )
        settled = {name.lower() for name in said.where}
        columns = {n: Column.of(c) for n, c in self.columns.items() if n.lower() not in settled}
        columns = {name: column for name, column in columns.items() if len(column.values) > 1}
        if not columns or any(notice.code == "pooled_rows" for notice in self.notices):
            return None
        if sites is not None:
            povm, merged = _on_sites(povm, sites)
            setting, outcomes = merged[setting], outcomes[:, sites]
        counts = None if self.counts is None else whole_counts(self.counts, len(outcomes))
        return Rows(povm, setting.astype(int), outcomes, counts, self.only_listed, said).doubt(
            columns
        )

    def relabelled(self, letters: Letters) -> Record:
        """With `data.letters`, which a table takes care of while its cells are read."""
        povm = self.povm
        if not letters.only_digits or (
            letters.axes and not (povm and povm.local and is_ideal_pauli(povm.local))
        ):
            raise InputError("here data.letters can only exchange digits, and ideal Pauli bases.")
        if letters.axes and povm is not None and povm.local is not None:
            bases = list(map(letters.basis, cells.basis_strings(povm.local.choices)))
            povm = signed_bases(cells.parse_bases(bases, row_number, signed=True))
        return replace(self, povm=povm, outcomes=letters.digits(self.outcomes))

    def reversed(self, which: str) -> Record:
        """With the sites of its "outcomes", its "bases" or "both" in the opposite order."""
        povm, outcomes = self.povm, self.outcomes
        if povm is not None and povm.local is None:
            raise InputError(f"{povm.name} has no outcome for each site to reverse.")
        if which != "outcomes":
            if povm is None or (local := povm.local) is None:
                raise InputError("it has no bases to reverse.")
            effects, choices = local.effects[::-1], local.choices[:, ::-1]
            povm = LocalPOVM(effects, choices, name=povm.name, labels=local.labels)
        return replace(
            self, povm=povm, outcomes=outcomes if which == "bases" else outcomes[:, ::-1]
        )

    def without_leaks(self) -> Record:
        """The rows in which every qubit is 0 or 1."""
        if self.povm is None or self.povm.base != 2 or self.outcomes.dtype.kind not in "biuf":
            raise InputError("data.leaked is for qubits measured in bases that the file names.")
        leaked, counts = self._leaks()
        if leaked.all():
            raise InputError("every shot has a leaked qubit, so none is left.")
        dropped, total = counts[leaked].sum(), max(counts.sum(), 1)
        note = f"{dropped:,.0f} leaked shots dropped ({dropped / total:.2%})"
        return replace(self.take(~leaked), notes=(*self.notes, note))

    def _leaks(self) -> tuple[np.ndarray, np.ndarray]:
        leaked = np.asarray((self.outcomes > 1).any(1))
        if self.counts is None:
            return leaked, np.ones(len(leaked))
        if self.counts.shape != leaked.shape or self.counts.dtype.kind not in "biuf":
            raise InputError(f"counts must be numbers of shape {leaked.shape}.")
        return leaked, self.counts

    def measurement(self, spec: POVMSpec) -> POVM:
        """What was measured, from the source's word and the caller's."""
        width = self.outcomes.shape[1]
        if spec is None:
            if self.povm is None:
                raise InputError(
                    "it lists outcomes, but not what was measured. Give the effects with povm=file "
                    "povm.path=effects.npy (in Python, povm='effects.npy'). povm=local_sic is one "
                    "particular tetrahedron, whose outcome 0 is |0⟩; the orientation and the order "
                    "of the outcomes matter, and a wrong one gives a wrong state that fits. Pauli "
                    f"data needs a basis column, or its file of bases: {option('bases', 'FILE')}."
                )
            return self.povm
        if isinstance(spec, str) and spec in _NAMED:
            spec = _NAMED[spec]
        given = _build(spec, width if self.povm is None else self.povm.n)
        if self.povm is not None:
            return _reconcile(self.povm, given, by_name=callable(spec))
        if given.settings > 1 and self.setting is None:
            raise InputError(
                f"povm is {given.name} in several settings, but no row says in which it was taken. "
                f"Add a basis column, give a file of bases with {option('bases', 'FILE')}, or use "
                "NPZ."
            )
        if given.settings > 1 and callable(spec):
            raise InputError("its 'setting' has no 'bases' or 'unitaries' to index. Add them.")
        if given.width != width:
            raise InputError(f"an outcome has {width} sites, but povm is for {given.width}.")
        return given

    def _check_range(self, povm: POVM) -> None:
        if self.outcomes.dtype.kind not in "iu" or self.outcomes.max(initial=0) < povm.base:
            return
        row = int((self.outcomes >= povm.base).any(1).argmax())
        top = int(self.outcomes[row].max())
        cell = cells.outcome_strings(self.outcomes[[row]], top + 1)[0]
        rule = f"the outcomes of {povm.name} run from 0 to {povm.base - 1}."
        if povm.name.startswith("Pauli bases"):
            leaked, counts = self._leaks()
            rule = (
                f"Pauli outcomes are 0 or 1. If these {counts[leaked].sum():,.0f} of "
                f"{counts.sum():,.0f} shots leaked out of the qubit's levels, drop them with "
                f"{option('leaked', 'drop')}. For SIC data, drop the bases and pass povm=local_sic."
            )
        rule += f" For levels counted from 1, pass {option('letters', {'1': 0, '2': 1})}." * (
            top == 2 and not (self.outcomes == 0).any()
        )
        raise InputError(f"{self.place(row)}: outcome {shown(cell)} contains {top}, but {rule}")


def concatenate_records(records: Sequence[Record], spec: POVMSpec, said: Schema) -> Record:
    """The rows of all, under one measurement that has all their settings."""
    parts = []
    for record in records:
        if record.only_listed or record.background is not None or record.per_setting:
            raise InputError("files of projectors or backgrounds must all have the same columns.")
        try:
            # Each is checked alone, so that its rows keep their places in a message.
            if (
                replace(record, columns={}).to_counts(povm=spec, said=said).povm.local is None
                and record.exposure is not None
            ):
                raise InputError("files with unequal exposures must all have the same columns.")
            parts.append(record.measurement(spec))
        except InputError as error:
            file = Column.of(record.columns.get("file", [""]))[0]
            raise InputError(str(error) if file in str(error) else f"{file}: {error}") from None
    povm, places = merge_povms(parts)
    sizes = [len(record.outcomes) for record in records]
    counts, settings = [], []
    for record, size, at in zip(records, sizes, places, strict=True):
        counts.append(np.ones(size, int) if record.counts is None else record.counts)
        settings.append(
            at[np.zeros(size, int) if record.setting is None else record.setting.astype(int)]
        )
    columns = [{name: Column.of(c) for name, c in r.columns.items()} for r in records]
    return Record(
        np.concatenate([record.outcomes for record in records]),
        np.concatenate(counts),
        np.concatenate(settings),
        povm,
        columns=stack(columns, sizes),
        notes=tuple(dict.fromkeys(note for record in records for note in record.notes)),
        notices=tuple(dict.fromkeys(notice for record in records for notice in record.notices)),
    )


def _build(spec: Any, n: int) -> POVM:
    if isinstance(spec, POVM):
        return spec
    if callable(spec):
        return spec(n)
    if isinstance(spec, str) and "." not in spec and not os.path.exists(spec):
        raise InputError(
            f"povm must be one of {', '.join(_NAMED)}, an .npy file of effects or a POVM, "
            f"not {shown(spec)}."
        )
    if isinstance(spec, str | os.PathLike):
        return load_povm(spec, n)
    return povms.from_effects(spec, n)


def _reconcile(own: POVM, given: POVM, *, by_name: bool) -> POVM:
    """The measurement, where both the source and the caller state one."""
    if (ours := own.local) is not None and (theirs := given.local) is not None:
        fits = ours.effects.shape == theirs.effects.shape
        same = fits and np.allclose(ours.effects, theirs.effects, atol=1e-6)
        if same and (is_pauli(given) or np.array_equal(ours.choices, theirs.choices)):
            return own
        if fits and is_ideal_pauli(ours) and is_pauli(given):
            # Letters name the bases, and the caller knows their true effects.
            return LocalPOVM(theirs.effects, ours.choices, name=given.name, labels=theirs.labels)
        # A name that stands for one fixed POVM must also match in its effects.
        fixed = theirs.effects.shape[1] == 1 and given.name != "local unitaries"
        if by_name and own.name.startswith(given.name) and (not fixed or own.name != given.name):
            return own
    elif own.design is not None and given.design is not None:
        stated, arrays = own.design.to_arrays(), given.design.to_arrays()
        same = all(np.array_equal(array, arrays.get(name, ())) for name, array in stated.items())
        if same or (by_name and own.design.kind == given.design.kind != "vectors"):
            return own
    found = "other effects" if own.name == given.name else given.name
    raise InputError(
        f"it states its own measurement ({own.name} on {own.n} sites), but povm gives {found} on "
        f"{given.n}. Leave povm out."
    )


def _on_sites(povm: POVM, sites: list[int]) -> tuple[LocalPOVM, np.ndarray]:
    """The measurement of some sites, and where the settings stand in it."""
    if (local := povm.local) is None:
        raise InputError(f"sites cannot be chosen from {povm.name}, which measures them jointly.")
    choices, merged = distinct_rows(local.choices[:, sites])
    return on_sites(local, sites, choices), merged


def _select(data: Counts, sites: list[int]) -> Counts:
    chosen, merged = _on_sites(data.povm, sites)
    return Counts(chosen, data.outcomes[:, sites], data.counts, setting=merged[data.setting])
