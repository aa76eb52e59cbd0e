"""What the user says about a file, where the file does not say it itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torchqst.io.source import FilePath


@dataclass(frozen=True)
class Options:
    """The keys of `data`, checked; `read_measurements` describes them."""

    format: str = "auto"
    bases: FilePath | None = None
    clbits: list[int] | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    key: str | None = None

    @property
    def qiskit(self) -> bool:
        """Whether outcomes are Qiskit's keys, with clbit 0 rightmost."""
        return self.format == "qiskit"
