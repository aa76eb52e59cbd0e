"""A circuit: its gates, and which of its qubits are the sites of the counts."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchqst.circuits.gates import Gate
from torchqst.errors import InputError, site_list


@dataclass(frozen=True, eq=False)
class Circuit:
    """Gates that act on |0…0⟩. Qubits have the source's numbers: on a device, physical ones."""

    gates: tuple[Gate, ...]
    #: All that the source declares or names, idle ones included, ascending.
    qubits: tuple[int, ...]
    #: Those that are measured at the end, in the order of the sites of that SDK's counts.
    measured: tuple[int, ...]
    #: The sites where measurements do not tell them. Transpiling moves these among `qubits`.
    logical: tuple[int, ...]
    #: Why the order of the sites is not known, and how to export the circuit so that it is.
    doubt: str = ""

    def sites(self, n: int | None = None, order: Sequence[int] | str | None = None) -> list[int]:
        """The qubit of each site, for counts of `n` sites. `order` is the key `target_order`."""
        if order is not None and not isinstance(order, str):
            if not set(order) <= set(self.qubits):
                raise InputError(
                    f"target_order lists {min(set(order) - set(self.qubits))}, but the circuit's "
                    f"qubits are {site_list(self.qubits)}."
                )
            return list(order)
        is_read = bool(self.measured) and len(self.measured) in (n, len(self.logical))
        sites = list(self.measured if is_read else self.logical)
        fits = n in (None, len(sites))
        if self.doubt and not (order == "given" and fits):
            given = " If they are in ascending order, pass target_order=given." * fits
            raise InputError(
                f"{self.doubt} Or list the qubit of each site, as in 'target_order=[2,0,1]'.{given}"
            )
        return sites
