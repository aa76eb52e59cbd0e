"""The NPZ files of RandomMeas.jl: random local unitaries, and the same number of shots of each."""

from dataclasses import dataclass

import numpy as np

from torchqst.errors import InputError
from torchqst.io.arrays import Archive, is_npz
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.record import Record
from torchqst.io.source import check_rows, option
from torchqst.measurement import povms


@dataclass(frozen=True)
class RandomMeas:
    name: str

    def recognises(self, source: Source) -> bool:
        plain = self.name == "randommeas" and not source.options.qiskit
        return plain and is_npz(source.head) and "measurement_results" in source.archive

    def read(self, source: Source) -> Record:
        return _parse(source.archive, self.name)


for _name in ("randommeas", "randommeas_bits", "randommeas_flipped"):
    register_format(RandomMeas(_name))


def _parse(archive: Archive, format: str) -> Record:
    results = archive.need("measurement_results")
    povm = povms.from_unitaries(archive.need("measurement_settings"))
    shape = results.shape
    if results.dtype.kind not in "biuf" or len(shape) != 3 or shape[::2] != (povm.settings, povm.n):
        raise InputError(
            f"'measurement_results' must be numbers ({povm.settings}, shots, {povm.n}) to match "
            f"'measurement_settings', not {results.dtype} of shape {shape}."
        )
    check_rows(shape[0] * shape[1])
    values = set(np.unique(results).tolist())
    if format == "randommeas" and 2 in values and values <= {1, 2}:
        bits = results == 2
    elif not values <= {0, 1}:
        allowed = "0 and 1, or else 1 and 2" if format == "randommeas" else f"0 and 1 in {format}"
        raise InputError(
            f"'measurement_results' holds {sorted(values)[:6]}, but results are {allowed}."
        )
    elif format == "randommeas":
        raise InputError(
            "RandomMeas files of 0s and 1s do not say which of them is |0⟩. If the shots came from "
            "a device as bits, 0 is |0⟩, also after RandomMeas.jl imported and exported them: pass "
            f"{option('format', 'randommeas_bits')}. If RandomMeas.jl 0.3 simulated them, 1 is "
            f"|0⟩: pass {option('format', 'randommeas_flipped')}."
        )
    else:
        bits = results == (0 if format == "randommeas_flipped" else 1)
    setting = np.repeat(np.arange(shape[0]), shape[1])
    return Record(bits.reshape(-1, povm.n).astype(np.uint8), None, setting, povm)
