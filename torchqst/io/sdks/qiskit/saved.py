"""Qiskit's results as JSON: IBM's job download, `RuntimeEncoder` and `Result.to_dict`.

Qiskit's own decoder imports the classes that a file names, so the arrays are taken out here.
"""

import base64
import math
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchqst import limits, validate
from torchqst.errors import InputError
from torchqst.io.arrays import parse_npy
from torchqst.io.sdks.qiskit.runs import Run, keyed_block, registers, sampled, tag_of, unpacked
from torchqst.io.source import check_rows, shown
from torchqst.io.symbols.qiskit_keys import parse_keys
from torchqst.io.table import Column

_MOST_CLBITS = 4 * limits.MAX_SITES
# What the arrays of one result may unpack to: ten million shots of 200 qubits.
_MOST_BYTES = 2**28
_MOST_POINTS = 100_000


def is_saved(document: Mapping[Any, Any]) -> bool:
    return "__type__" in document or isinstance(document.get("results"), list)


def saved_runs(document: Mapping[str, Any]) -> list[Run]:
    try:
        return list(_Decoder().runs(document))
    except InputError:
        raise
    except KeyError as error:
        raise InputError(
            f"the saved Qiskit result is damaged: {shown(error.args[0])} is missing."
        ) from None
    except (TypeError, ValueError, AttributeError, IndexError, RecursionError, zlib.error) as error:
        raise InputError(f"the saved Qiskit result is damaged ({shown(str(error))}).") from None


class _Decoder:
    def __init__(self) -> None:
        self._left = _MOST_BYTES

    def runs(self, document: Any) -> Iterator[Run]:
        kind, value = document.get("__type__"), document.get("__value__", document)
        if kind == "PrimitiveResult":
            for result in value["pub_results"]:
                yield from self.runs(result)
        elif kind in ("SamplerPubResult", "PubResult"):
            data = value["data"]["__value__"]
            fields = {name: data["fields"][name] for name in data["field_names"]}
            arrays = {n: f for n, f in fields.items() if f.get("__type__") == "BitArray"}
            yield from sampled({n: self._bits(f) for n, f in arrays.items()}, value["metadata"])
        elif kind == "BitArray":
            yield from (Run(bits, point=point) for point, bits in enumerate(self._bits(document)))
        elif kind not in (None, "Result"):
            raise InputError(
                f"this is Qiskit's {shown(kind)}, but shots are needed, as from a Sampler."
            )
        else:
            for index, result in enumerate(value["results"]):
                yield from self._listed(result, f"result {index}")

    def _listed(self, result: Any, name: str) -> list[Run]:
        data = result["data"]
        arrays = {key: a for key, a in data.items() if isinstance(a, Mapping) and "samples" in a}
        if arrays:
            bits = {key: self._samples(array, name) for key, array in arrays.items()}
            return sampled(bits, result.get("metadata"), ordered=False)
        if not result.get("success", True) or not isinstance(data.get("counts"), Mapping):
            raise InputError(f"{name} has no counts; its status: {shown(result.get('status'))}.")
        header, counts = result.get("header") or {}, data["counts"]
        sizes = [(register, _size(size)) for register, size in header.get("creg_sizes", [])]
        _size(sum(size for _, size in sizes))
        run = Run(counts, registers(sizes), tag_of(header.get("metadata")))
        # Hex keys do not show how many clbits there are.
        if counts and (slots := _size(header.get("memory_slots", 0))):
            self._spend(len(counts) * slots // 8)
            rows, repeats = keyed_block(counts, name, slots, None)
            run = replace(run, shots=rows, counts=repeats)
        return [run]

    def _spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise InputError(f"its shots unpack to more than the limit of {_MOST_BYTES:,} bytes.")

    def _samples(self, array: Any, name: str) -> np.ndarray:
        size, samples = _size(array["num_bits"]), np.array(array["samples"], object)
        self._spend(samples.size * size // 8)
        column = Column.of(samples.ravel())
        bits = parse_keys(column.values, lambda _: name, size, None)[column.codes]
        return bits.reshape(-1, samples.shape[-1], size)

    def _bits(self, document: Any) -> np.ndarray:
        value = document["__value__"]
        size, stream = _size(value["num_bits"]), zlib.decompressobj()
        content = stream.decompress(base64.b64decode(value["array"]["__value__"]), self._left + 1)
        self._spend(len(content))
        if not stream.eof:
            raise ValueError("an array is cut short")
        packed = parse_npy(content)
        if packed.dtype != np.uint8 or packed.ndim < 2 or packed.shape[-1] != (size + 7) // 8:
            raise ValueError(f"an array of shape {packed.shape} does not hold {size} bits")
        check_rows(math.prod(packed.shape[:-1]))
        points = math.prod(packed.shape[:-2])
        validate.integer("the number of parameter values", points, maximum=_MOST_POINTS)
        return unpacked(packed, size)


def _size(clbits: Any) -> int:
    return validate.integer("the number of clbits", clbits, minimum=0, maximum=_MOST_CLBITS)
