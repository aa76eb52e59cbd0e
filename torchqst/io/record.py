"""What every reader and adapter produces, and how it becomes `Counts`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from torchqst import validate
from torchqst.errors import InputError, Notice
from torchqst.io.povm_files import load_povm
from torchqst.io.source import FilePath, option, shown
from torchqst.io.text.cells import outcome_strings
from torchqst.io.text.table import Column, Place, row_number
from torchqst.measurement import POVM, Counts, LocalPOVM, povms
from torchqst.measurement.base import SiteEffects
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
    #: `pooled_rows` warns of one that tells different experiments apart.
    columns: Mapping[str, Any] = field(default_factory=dict)
    #: What the summary should say about how the source was read, and the reader's warnings.
    notes: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()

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
        index = np.flatnonzero(rows)
        return replace(
            self,
            outcomes=self.outcomes[index],
            counts=None if self.counts is None else self.counts[index],
            setting=None if self.setting is None else self.setting[index],
            place=lambda row: self.place(int(index[row])),
            columns={name: Column.of(cells).take(index) for name, cells in self.columns.items()},
        )

    def to_counts(
        self, *, povm: POVMSpec = None, sites: Sites = None, confusion: np.ndarray | None = None
    ) -> Counts:
        """`povm` and `confusion` describe the source's own columns; `sites` picks from them."""
        measured = self._measurement(povm)
        self._check_range(measured)
        if confusion is not None:
            measured = fold_readout(measured, confusion)
        data = Counts(measured, self.outcomes, self.counts, setting=self.setting)
        if sites is not None:
            data = _select(data, indices("sites", sites, data.n))
        data.reading, data.notices = "; ".join(self.notes), list(self.notices)
        return data

    def _measurement(self, spec: POVMSpec) -> POVM:
        width = self.outcomes.shape[1]
        if spec is None:
            if self.povm is None:
                raise InputError(
                    "it lists outcomes, but not what was measured. Name that with povm=local_sic "
                    "or povm=file povm.path=effects.npy (in Python, povm='effects.npy'). Pauli "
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
        cell = outcome_strings(self.outcomes[[row]], top + 1)[0]
        rule = f"the outcomes of {povm.name} run from 0 to {povm.base - 1}."
        if is_pauli(povm):
            rule = (
                "Pauli outcomes are 0 or 1. For SIC data, drop the bases and pass povm=local_sic."
            )
        raise InputError(f"{self.place(row)}: outcome {shown(cell)} contains {top}, but {rule}")


def is_pauli(povm: POVM) -> bool:
    """Whether its settings are Pauli bases, with or without readout error."""
    return povm.local is not None and povm.local.labels == povms.PAULI_LABELS


def is_ideal_pauli(povm: SiteEffects) -> bool:
    ideal = povms.from_bases(["Z"]).effects
    return (
        povm.labels == povms.PAULI_LABELS
        and povm.effects.shape[1:] == ideal.shape[1:]
        and (bool((povm.effects == ideal).all()))
    )


def distinct_rows(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of small whole numbers, sorted, and each row's index among them."""
    packed = codes.astype(np.min_scalar_type(int(codes.max())).newbyteorder(">"), order="C")
    keys = packed.view(f"S{packed.shape[1] * packed.itemsize}")[:, 0]
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return codes[first], index


def indices(name: str, values: Any, size: int | None = None) -> list[int]:
    """`values` as a list of distinct indices, below `size` where that is known."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list such as [2,0,1], not {shown(values)}.")
    chosen = [validate.integer(f"each of {name}", value, minimum=0) for value in values]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{name} must list at least one index and none twice, not {shown(chosen)}."
        )
    if size is not None and max(chosen) >= size:
        raise InputError(f"{name} lists {max(chosen)}, but the data has only 0 to {size - 1}.")
    return chosen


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


def _select(data: Counts, sites: list[int]) -> Counts:
    povm = data.povm.local
    if povm is None:
        raise InputError(
            f"sites cannot be chosen from {data.povm.name}, which measures them jointly."
        )
    choices, merged = distinct_rows(povm.choices[:, sites])
    chosen = LocalPOVM(povm.effects[sites], choices, name=povm.name, labels=povm.labels)
    return Counts(chosen, data.outcomes[:, sites], data.counts, setting=merged[data.setting])
