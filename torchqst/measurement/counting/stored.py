"""A measurement from the arrays that its `to_arrays` gave."""

from collections.abc import Mapping

import numpy as np

from torchqst.errors import InputError
from torchqst.measurement.base import POVM, Calibration
from torchqst.measurement.coarse import PauliParities, Projectors
from torchqst.measurement.detectors.background import Background
from torchqst.measurement.local import LocalPOVM
from torchqst.measurement.readout import check_confusion, estimate_confusion, fold_readout

_READOUT = ("readout_confusion", "readout_shots")
_BACKGROUND = ("detector_background", "detector_totals", "detector_exposures")
_CALIBRATION = ("detector_prepared", "detector_read", "detector_shots")
#: The names of those arrays. None is a column of the rows, whatever its length.
ARRAYS = (
    *("parities", "projectors", "exposures"),
    *("detector_effects", "detector_labels", "detector_matrix"),
    *_READOUT,
    *_BACKGROUND,
    *_CALIBRATION,
)


def stored_measurement(arrays: Mapping[str, np.ndarray], local: LocalPOVM | None) -> POVM | None:
    """`local` is the local POVM that the file describes beside them, if any."""
    if "parities" in arrays:
        return PauliParities(arrays["parities"])
    if "projectors" in arrays:
        return _projectors(arrays)
    if local is None:
        if stray := [name for name in ARRAYS if name in arrays and name.startswith("detector_")]:
            raise InputError(f"it has '{stray[0]}', but no bases or effects for its detectors.")
        return None
    local = _calibrated(local, arrays)
    if _BACKGROUND[0] in arrays:
        return Background(local, *_need(arrays, *_BACKGROUND))
    if _CALIBRATION[0] in arrays:
        return fold_readout(local, estimate_confusion(*_need(arrays, *_CALIBRATION)))
    return fold_readout(local, arrays["detector_matrix"]) if "detector_matrix" in arrays else local


def _need(arrays: Mapping[str, np.ndarray], *names: str) -> list[np.ndarray]:
    if missing := [name for name in names if name not in arrays]:
        raise InputError(f"there is no array '{missing[0]}', which '{names[0]}' needs.")
    return [arrays[name] for name in names]


def _projectors(arrays: Mapping[str, np.ndarray]) -> Projectors:
    states, exposures = _need(arrays, "projectors", "exposures")
    table, background, total = None, None, 1.0
    if "detector_effects" in arrays:
        effects, labels = _need(arrays, "detector_effects", "detector_labels")
        if effects.dtype.kind not in "iufc":
            raise InputError(f"'detector_effects' must be numbers, not {effects.dtype}.")
        choices = np.zeros((1, *effects.shape[:1]), int)
        table = LocalPOVM(effects, choices, name="projectors", labels=str(labels) or None)
        table = _calibrated(table, arrays)
    if _BACKGROUND[0] in arrays:
        background, totals = _need(arrays, *_BACKGROUND[:2])
        if totals.shape != (1,) or totals.dtype.kind not in "iuf":
            raise InputError("'detector_totals' must hold one number: the total of the counts.")
        total = float(totals[0])
    return Projectors(states, exposures, table, background, total)


def _calibrated(povm: LocalPOVM, arrays: Mapping[str, np.ndarray]) -> LocalPOVM:
    """With the readout calibration that is part of its effects, whose noise the error bars need."""
    if _READOUT[0] not in arrays:
        return povm
    confusion, shots = _need(arrays, *_READOUT)
    confusion, shape = check_confusion(confusion), (povm.n, povm.base, povm.base)
    is_shots = shots.dtype.kind in "iuf" and shots.shape == shape[:2]
    if confusion.shape != shape or not is_shots or not ((shots > 0) & (shots < np.inf)).all():
        raise InputError(
            f"'readout_confusion' must have shape {shape}, and 'readout_shots' must be positive "
            f"numbers of shape {shape[:2]}."
        )
    calibration = Calibration(confusion, shots)
    return LocalPOVM(
        povm.effects, povm.choices, name=povm.name, labels=povm.labels, calibration=calibration
    )
