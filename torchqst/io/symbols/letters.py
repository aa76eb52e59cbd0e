"""`data.letters`: what a file's own symbols mean, in outcomes and in bases.

In a respelt basis, a small letter is the negative axis: x measures -X.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.io.source import option, shown

_AXES = {"X": "X", "Y": "Y", "Z": "Z", "I": "I", "-X": "x", "-Y": "y", "-Z": "z"}
_SEPARATORS = r"""\s,;_*⊗'"()\[\]|>⟩〉-"""


class Letters:
    def __init__(self, said: Mapping[str, Any] | None = None) -> None:
        self.said = {
            symbol: str(meaning).upper().replace("−", "-").removeprefix("+")
            for symbol, meaning in (said or {}).items()
        }
        self.axes = {s: _AXES[meaning] for s, meaning in self.said.items() if meaning in _AXES}
        self.levels = {s: m for s, m in self.said.items() if re.fullmatch("[0-9]", m)}
        for symbol in self.said:
            if not symbol or (symbol not in self.axes and symbol not in self.levels):
                raise InputError(
                    f"data.letters gives {shown(symbol)} the meaning {shown(self.said[symbol])}, "
                    f"but a meaning is an outcome from 0 to 9, or one of {', '.join(_AXES)}."
                )
        #: Digits are exchanged once they are parsed, so that lost leading zeros are too.
        self.only_digits = all(re.fullmatch("[0-9]", symbol) for symbol in self.levels)

    def over(self, defaults: Mapping[str, str]) -> Letters:
        """With a convention for the symbols that the user left out."""
        own = set(map(str.upper, self.said))
        return Letters({s: m for s, m in defaults.items() if s not in own} | self.said)

    def advice(self, more: Mapping[str, Any]) -> str:
        return option("letters", {**self.said, **more})

    @cached_property
    def _bases(self) -> re.Pattern[str]:
        return re.compile("|".join([*_longest_first(self.axes), f"[^{_SEPARATORS}]"]), re.I)

    @cached_property
    def _outcomes(self) -> re.Pattern[str]:
        return re.compile("|".join([*_longest_first(self.levels), r"\+(?=\d)"]), re.I)

    def basis(self, cell: str) -> str:
        """One letter a site. A symbol with no meaning stays, in capitals."""
        return "".join(_meaning(self.axes, s, s.upper()) for s in self._bases.findall(cell))

    def outcome(self, cell: str) -> str:
        if self.only_digits:
            return cell
        return self._outcomes.sub(lambda found: _meaning(self.levels, found[0], ""), cell)

    def digits(self, outcomes: np.ndarray) -> np.ndarray:
        if not self.levels or not self.only_digits:
            return outcomes
        said = [outcomes == int(symbol) for symbol in self.levels]
        return np.select(said, np.array([*self.levels.values()]).astype(np.uint8), outcomes)


def _longest_first(meanings: Mapping[str, str]) -> list[str]:
    return [re.escape(symbol) for symbol in sorted(meanings, key=len, reverse=True)]


def _meaning(meanings: Mapping[str, str], symbol: str, otherwise: str) -> str:
    """Letter case matters only where the user gave both."""
    alike = (meaning for own, meaning in meanings.items() if own.lower() == symbol.lower())
    return meanings.get(symbol) or next(alike, otherwise)


def polarisations(circular: str | None) -> dict[str, str]:
    """The axis along which each letter's state points."""
    plus, minus = ("L", "R") if circular == "L" else ("R", "L")
    linear = {"H": "Z", "V": "-Z", "D": "X", "A": "-X", "P": "X", "M": "-X", "+": "X", "-": "-X"}
    return linear | {plus: "Y", minus: "-Y"}
