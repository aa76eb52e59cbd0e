"""Counts as NPZ, the one format that holds any measurement exactly."""

import re

import numpy as np

from torchqst.errors import InputError
from torchqst.io.arrays import Archive, is_npy, is_npz, npz_bytes
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.record import Record, is_ideal_pauli
from torchqst.io.source import check_rows
from torchqst.io.text import cells
from torchqst.measurement import Counts, LocalPOVM, povms
from torchqst.measurement.base import SiteEffects
from torchqst.measurement.designs.named import from_arrays

_DESCRIPTIONS = ("bases", "unitaries", "effects", "site_effects")
_ROWS = ("outcomes", "counts", "setting")
_MOST_UNITARY_ENTRIES = 2**24


@register_format
class NPZ:
    name = "npz"
    priority = -0.5

    def recognises(self, source: Source) -> bool:
        return is_npz(source.head) or is_npy(source.head)

    def read(self, source: Source) -> Record:
        if source.options.qiskit:
            raise InputError("this is an NPZ file, not qiskit. Leave the format out.")
        if is_npy(source.head):
            raise InputError("a bare array does not say what it holds.")
        return parse(source.archive)


def parse(archive: Archive) -> Record:
    if "core_0" in archive:
        raise InputError("this is a state, not measurements. Give it as target or as init.path.")
    outcomes = archive.need("outcomes")
    if outcomes.ndim != 2 or not outcomes.size:
        raise InputError(f"'outcomes' must have shape (rows, n), not {outcomes.shape}.")
    check_rows(len(outcomes))
    cells.check_width(outcomes.shape[1], "'outcomes'")
    archive.refuse_misspelt(_ROWS if "global_kind" in archive else _ROWS + _DESCRIPTIONS)
    povm = from_arrays(archive) if "global_kind" in archive else _local(archive, outcomes.shape[1])
    if povm is not None and povm.settings > 1:
        archive.need("setting")
    return Record(outcomes, archive.get("counts"), archive.get("setting"), povm)


def _local(archive: Archive, n: int) -> LocalPOVM | None:
    stated = [name for name in _DESCRIPTIONS if name in archive]
    if len(stated) > 1 and stated != ["unitaries", "site_effects"]:
        raise InputError(
            f"it has both '{stated[0]}' and '{stated[1]}'. Keep the one that was measured."
        )
    name = _text(archive, "name") or "a local POVM"
    if "site_effects" in stated:
        effects = archive["site_effects"]
        if effects.dtype.kind not in "iufc":
            raise InputError(f"'site_effects' must be numbers, not {effects.dtype}.")
        povm = LocalPOVM(
            effects, archive.need("choices"), name=name, labels=_text(archive, "labels")
        )
        if "unitaries" in stated and not _agree(povm, povms.from_unitaries(archive["unitaries"])):
            raise InputError(
                "'unitaries' and 'site_effects' differ. Keep the one that was measured."
            )
        return povm
    if "effects" in stated:
        return povms.from_effects(archive["effects"], n, name=name)
    if "unitaries" in stated:
        return povms.from_unitaries(archive["unitaries"])
    if "bases" not in stated:
        return None
    bases = archive["bases"]
    if bases.dtype.kind not in "US" or bases.ndim not in (1, 2) or not bases.size:
        raise InputError(
            f"'bases' must be strings such as 'XZY', one a setting, not {bases.dtype} of shape "
            f"{bases.shape}. Tools disagree on which number means which basis."
        )
    if bases.dtype.kind == "S":
        bases = np.char.decode(bases, "latin-1")
    words = ["".join(row) for row in bases.tolist()]
    return povms.from_bases(cells.parse_bases(words, lambda row: f"entry {row} of 'bases'"))


def _text(archive: Archive, name: str) -> str | None:
    """A label, if it is plain words: it is printed, and must not act as markup or a formula."""
    value = archive.get(name)
    if value is None or value.shape or value.dtype.kind != "U":
        return None
    return str(value) if re.fullmatch(r"\w[\w ,.()+-]{0,99}", str(value)) else None


def _agree(a: LocalPOVM, b: LocalPOVM) -> bool:
    if (a.choices.shape, a.effects.shape[2:]) != (b.choices.shape, b.effects.shape[2:]):
        return False
    return all(
        np.allclose(a.effects[j, a.choices[:, j]], b.effects[j, b.choices[:, j]], atol=1e-8)
        for j in range(a.n)
    )


def dump(data: Counts) -> bytes:
    arrays = {"outcomes": data.outcomes, "counts": data.counts}
    if data.povm.local is not None:
        arrays |= _describe(data.povm.local)
    elif data.povm.design is not None:
        arrays |= data.povm.design.to_arrays()
    else:
        raise InputError(f"no format can describe this measurement, {data.povm.name}.")
    if "effects" not in arrays or data.povm.settings > 1:
        arrays["setting"] = data.setting
    return npz_bytes(arrays, compress=True)


def _describe(povm: SiteEffects) -> dict[str, np.ndarray]:
    if is_ideal_pauli(povm) and povm.name == povms.from_bases(["Z"]).name:
        return {"bases": np.array(cells.strings(povm.choices, "X"))}
    arrays = {"name": np.array(povm.name)}
    if povm.settings == povm.effects.shape[1] == 1 and povm.labels is None:
        return arrays | {"effects": povm.effects[:, 0]}
    arrays |= {"site_effects": povm.effects, "choices": povm.choices}
    if povm.labels is not None:
        arrays["labels"] = np.array(povm.labels)
    # Other programs expect unitaries, but effects rebuilt from them would differ in the last bit.
    if povm.base == povm.d and povm.choices.size * povm.d**2 <= _MOST_UNITARY_ENTRIES:
        values, vectors = np.linalg.eigh(povm.effects)
        if abs(values - np.eye(povm.d)[-1]).max() < 1e-10:
            arrays["unitaries"] = vectors[..., -1].conj()[np.arange(povm.n), povm.choices]
    return arrays
