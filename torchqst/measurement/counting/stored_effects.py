"""A local POVM as plain arrays, and back."""

import re
from collections.abc import Mapping

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement import povms
from torchqst.measurement.base import SiteEffects
from torchqst.measurement.local import LocalPOVM

#: The arrays of which one says what was measured.
DESCRIPTIONS = ("bases", "unitaries", "effects", "site_effects")
_MOST_UNITARY_ENTRIES = 2**24


def stored_effects(arrays: Mapping[str, np.ndarray], n: int) -> LocalPOVM | None:
    """None if the arrays give only the letters of bases, or nothing."""
    stated = [name for name in DESCRIPTIONS if name in arrays]
    if len(stated) > 1 and stated != ["unitaries", "site_effects"]:
        raise InputError(
            f"it has both '{stated[0]}' and '{stated[1]}'. Keep the one that was measured."
        )
    name = _text(arrays, "name") or "a local POVM"
    if "site_effects" in stated:
        if "choices" not in arrays:
            raise InputError("there is no array 'choices', which 'site_effects' needs.")
        effects = arrays["site_effects"]
        if effects.dtype.kind not in "iufc":
            raise InputError(f"'site_effects' must be numbers, not {effects.dtype}.")
        povm = LocalPOVM(effects, arrays["choices"], name=name, labels=_text(arrays, "labels"))
        if "unitaries" in stated and not _agree(povm, povms.from_unitaries(arrays["unitaries"])):
            raise InputError(
                "'unitaries' and 'site_effects' differ. Keep the one that was measured."
            )
        return povm
    if "effects" in stated:
        return povms.from_effects(arrays["effects"], n, name=name)
    if "unitaries" in stated:
        return povms.from_unitaries(arrays["unitaries"])
    return None


def _text(arrays: Mapping[str, np.ndarray], name: str) -> str | None:
    """A label, if it is plain words: it is printed, and must not act as markup or a formula."""
    value = arrays.get(name)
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


def effect_arrays(povm: SiteEffects) -> dict[str, np.ndarray]:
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
