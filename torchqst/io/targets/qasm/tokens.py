"""The words of a program, and the arithmetic of its angles and indices."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NoReturn, TypeVar

from torchqst.errors import InputError
from torchqst.io.source import shown

MAX_CHARACTERS = 4_000_000
#: Words that are read, counting those of a gate or a loop each time that it runs.
MAX_STEPS = 2_000_000
MAX_NESTING = 40

CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau, "euler": math.e}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt")},
    **{
        arc + name: getattr(math, f"a{name}")
        for arc in ("a", "arc")
        for name in ("sin", "cos", "tan")
    },
    "ln": math.log,
}
_WORD = re.compile(
    r"//[^\n]*|/\*.*?(?:\*/|\Z)|#?pragma\b[^\n]*|\"[^\"\n]*\"|'[^'\n]*'|\n"
    r"|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|\$[0-9]+|\w+|->|\*\*|\S",
    re.DOTALL,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}

Item = TypeVar("Item")
Values = Mapping[str, float]


class Tokens:
    """A cursor over the words. After the last comes the empty word."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_CHARACTERS:
            raise InputError(
                f"the program is longer than the limit of {MAX_CHARACTERS:,} characters."
            )
        self.words: list[str] = []
        self._lines: list[int] = []
        self.position = self._depth = self._steps = 0
        self.version = 3
        line = 1
        for word in _WORD.findall(text):
            if word == "\n" or word.startswith(("//", "/*")):
                if word.startswith("/*") and not word[2:].endswith("*/"):
                    raise InputError(f"line {line}: this comment is never closed.")
                line += word.count("\n")
            else:
                self.words.append(word)
                self._lines.append(line)
        self.words.append("")

    def fail(self, message: str) -> NoReturn:
        """Refuse the program, at the line of the last word that was taken."""
        raise InputError(f"line {self._lines[max(self.position - 1, 0)]}: {message}")

    def peek(self) -> str:
        return self.words[self.position]

    def take(self) -> str:
        word = self.words[self.position]
        if not word:
            self.fail("the program ends in the middle of a statement.")
        self.position += 1
        self._steps += 1
        if self._steps > MAX_STEPS:
            self.afford(0)
        return word

    def afford(self, steps: float) -> None:
        """Refuse at once what would take this many more steps than there are left."""
        if self._steps + steps > MAX_STEPS:
            self.fail(
                f"with its gates and loops written out, the program is above the limit of "
                f"{MAX_STEPS:,} words."
            )

    def spend(self, steps: int) -> None:
        self.afford(steps)
        self._steps += steps

    def accept(self, word: str) -> bool:
        return self.peek() == word and bool(self.take())

    def expect(self, word: str) -> None:
        if not self.accept(word):
            found = shown(self.peek()) if self.peek() else "the end of the program"
            self.fail(f"expected '{word}', found {found}.")

    def name(self) -> str:
        if not (word := self.take()).isidentifier():
            self.fail(f"expected a name, found {shown(word)}.")
        return word

    def listed(self, item: Callable[[], Item], *ends: str) -> list[Item]:
        """Items between commas, up to one of `ends`, which is left."""
        items = []
        while self.peek() not in ends:
            items.append(item())
            if not self.accept(","):
                break
        return items

    def skip_brackets(self) -> range:
        """Pass the bracket that opens here. Returns the positions inside it."""
        opening, start, depth = self.take(), self.position, 1
        while depth:
            word = self.take()
            depth += (word == opening) - (word == _CLOSING[opening])
        return range(start, self.position - 1)

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self._depth >= MAX_NESTING:
            self.fail(
                f"brackets, loops or gates are nested deeper than the limit of {MAX_NESTING}."
            )
        self._depth += 1
        yield
        self._depth -= 1

    def integer(self, values: Values) -> int:
        value = self.number(values)
        if value % 1:
            self.fail(f"expected a whole number, found {value:g}.")
        return int(value)

    def number(self, values: Values) -> float:
        try:
            value = self._sum(values)
            if abs(value) < 1e15:
                return value
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            pass
        self.fail("an expression has no value, or a far too large one.")

    def _sum(self, values: Values) -> float:
        value = self._product(values)
        while self.peek() in ("+", "-"):
            value += self._product(values) if self.take() == "+" else -self._product(values)
        return value

    def _product(self, values: Values) -> float:
        value = self._signed(values)
        while self.peek() in ("*", "/", "%"):
            operator, other = self.take(), self._signed(values)
            whole = isinstance(value, int) and isinstance(other, int)
            if operator == "/" and whole and self.version == 3 and value % other:
                self.fail(
                    f"programs differ on whether {value}/{other} is rounded down. Write "
                    f"{value}.0/{other}, or the whole number."
                )
            if operator == "/":
                value = value // other if whole and not value % other else value / other
            else:
                value = value * other if operator == "*" else value % other
            if abs(value) > 2**63:
                value = float(value)
        return value

    def _signed(self, values: Values) -> float:
        sign = 1
        while self.peek() in ("+", "-"):
            sign *= -1 if self.take() == "-" else 1
        value = self._atom(values)
        if self.accept("^" if self.version == 2 else "**"):
            with self.nested():
                exponent = self._signed(values)
            whole = isinstance(value, int) and isinstance(exponent, int) and exponent >= 0
            value = int(math.pow(value, exponent)) if whole else math.pow(value, exponent)
        return sign * value

    def _atom(self, values: Values) -> float:
        word = self.take()
        if word in values:
            return values[word]
        if word[0] in "0123456789." and word != ".":
            return int(word) if word.isdigit() and len(word) < 19 else float(word)
        if word in _FUNCTIONS:
            self.expect("(")
        elif word != "(":
            self.fail(f"expected a number, found {shown(word)}.")
        with self.nested():
            value = self._sum(values)
        self.expect(")")
        return _FUNCTIONS[word](value) if word in _FUNCTIONS else value
