"""From the statements of a program to its gates, and to the qubits that are its sites."""

import difflib
import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from torchqst import limits
from torchqst.errors import InputError
from torchqst.io.source import shown
from torchqst.io.targets.qasm import library
from torchqst.io.targets.qasm.tokens import CONSTANTS, Tokens
from torchqst.states.gates import MAX_GATE_QUBITS, Gate, prepared_state
from torchqst.tensor import PurifiedMPO

Registers: TypeAlias = Mapping[str, Sequence[int]]

_INCLUDES = ("qelib1.inc", "stdgates.inc")
_NUMBERS = ("const", "int", "uint", "float", "angle")
_MODIFIERS = ("inv", "pow", "ctrl", "negctrl")
_REFUSED = {
    **dict.fromkeys(
        ("if", "while", "switch"), "makes gates depend on bits, so there is no one pure state"
    ),
    "input": "declares a free parameter. Export the circuit with its values bound",
    **dict.fromkeys(
        ("def", "defcal", "cal", "extern", "let", "array"),
        "is not supported. Export the circuit as plain gates",
    ),
}
_START = re.compile(r"^[ \t]*(OPENQASM\b|qreg\s|qubit[\s\[]|include\s*[\"'])", re.MULTILINE)


class _Scope(NamedTuple):
    values: ChainMap[str, float]
    qubits: Registers


class _Definition(NamedTuple):
    parameters: list[str]
    qubits: list[str]
    body: range
    steps: int


def is_qasm(text: str) -> bool:
    return bool(_START.search(text))


def read_qasm(text: str, n: int | None = None) -> PurifiedMPO:
    """The state that a program prepares.

    If it ends by measuring all its qubits, or `n` of them, the sites are those in the order of
    their bits. Otherwise they are all its qubits, in the order of their declaration.
    """
    program = _Program(Tokens(text))
    return prepared_state(program.gates, program.sites(n))


class _Program:
    """Runs the statements as it reads them. The body of a gate or a loop is read at each use."""

    def __init__(self, tokens: Tokens) -> None:
        self.gates: list[Gate] = []
        self._tokens = tokens
        self._qubits: dict[str, Sequence[int]] = {}
        self._bits: dict[str, Sequence[int]] = {}
        self._physical: set[int] = set()
        self._totals = {"qubit": 0, "bit": 0}
        self._definitions: dict[str, _Definition] = {}
        self._touched: set[int] = set()
        self._measured: set[int] = set()
        self._read_into: dict[int, int] = {}
        # How many of the modifiers now in force would show a gate's global phase.
        self._phase_shows = 0
        # How often the loops now running will still come to the present statement.
        self._rounds_left = 1
        self._global = _Scope(ChainMap(dict(CONSTANTS)), self._qubits)
        if tokens.accept("OPENQASM"):
            if not re.fullmatch(r"[23](\.\d+)?", version := tokens.take()):
                tokens.fail(f"OpenQASM 2 and 3 are read, not {shown(version)}.")
            tokens.version = int(version[0])
            tokens.expect(";")
        elif "qreg" in tokens.words:
            tokens.version = 2
        while tokens.peek():
            self._statement(self._global)

    def sites(self, n: int | None) -> list[int]:
        qubits = sorted(self._physical) or list(range(self._totals["qubit"]))
        read = list(dict.fromkeys(self._read_into[bit] for bit in sorted(self._read_into)))
        if read and (len(read) in (n, len(qubits)) or (n is None and self._physical)):
            return read
        if qubits != list(range(len(qubits))) or not qubits:
            raise InputError(
                "the program does not say which qubits are the sites. Declare them, or end it by "
                "measuring site j into bit j."
            )
        return qubits

    def _statement(self, scope: _Scope) -> None:
        tokens = self._tokens
        word = tokens.peek()
        if re.match(r"#?pragma\b", word):
            if re.search(r"\b(noise|unitary)\b", tokens.take()):
                tokens.fail("this pragma changes the state, and is not supported.")
        elif word == "gate":
            self._define()
        elif word == "for":
            self._loop(scope)
        elif word == "box":
            tokens.take()
            if tokens.peek() == "[":
                tokens.skip_brackets()
            self._run(self._block(), scope)
        else:
            self._simple_statement(word, scope)
            tokens.expect(";")

    def _simple_statement(self, word: str, scope: _Scope) -> None:
        tokens = self._tokens
        if word in _REFUSED and word not in self._definitions:
            tokens.fail(f"'{tokens.take()}' {_REFUSED[word]}.")
        elif tokens.accept("include"):
            if (name := tokens.take()[1:-1]) not in _INCLUDES:
                tokens.fail(f"{shown(name)} is not opened. Paste its gates into the program.")
        elif word in ("qreg", "creg", "qubit", "bit"):
            self._declare(scope)
        elif word in _NUMBERS:
            self._constant(scope)
        elif word in ("barrier", "delay", "opaque"):
            self._pass(scope)
        elif tokens.accept("reset"):
            if not self._touched.isdisjoint(self._operand(scope)):
                tokens.fail("a reset after a gate leaves no one pure state.")
        elif tokens.accept("measure"):
            qubits = self._operand(scope)
            self._measure(qubits, self._selection(self._bits, scope) if tokens.accept("->") else [])
        elif word in self._bits and tokens.words[tokens.position + 1] in ("=", "["):
            self._assign(self._selection(self._bits, scope), scope)
        else:
            self._call(scope)

    def _pass(self, scope: _Scope) -> None:
        """A statement that leaves the state alone."""
        tokens = self._tokens
        if tokens.take() == "opaque":
            name = tokens.name()
            if name in library.GATES:
                tokens.fail(f"the opaque gate '{name}' has no definition.")
            scope = _Scope(scope.values, {})
        if tokens.peek() in ("(", "["):
            tokens.skip_brackets()
        tokens.listed(lambda: self._operand(scope) if scope.qubits else tokens.take(), ";")

    def _declare(self, scope: _Scope) -> None:
        tokens = self._tokens
        word = tokens.take()
        kind = "qubit" if word.startswith("q") else "bit"
        name = tokens.name() if word.endswith("reg") else ""
        size = 1
        if tokens.accept("["):
            size = tokens.integer(scope.values)
            tokens.expect("]")
        name = name or tokens.name()
        if name in self._qubits or name in self._bits:
            tokens.fail(f"{shown(name)} is declared twice.")
        start = self._totals[kind]
        self._totals[kind] += size
        if size < 0 or self._totals[kind] > limits.MAX_SITES:
            tokens.fail(f"the number of {kind}s must lie within the limit of {limits.MAX_SITES:,}.")
        (self._qubits if kind == "qubit" else self._bits)[name] = range(start, start + size)
        self._check_one_kind_of_qubit()
        if kind == "bit" and tokens.peek() == "=":
            self._assign(self._bits[name], scope)

    def _check_one_kind_of_qubit(self) -> None:
        if self._physical and self._qubits:
            self._tokens.fail("declared qubits and physical ones, such as $0, cannot be mixed.")

    def _constant(self, scope: _Scope) -> None:
        tokens = self._tokens
        tokens.accept("const")
        kind, name = self._typed_name()
        tokens.expect("=")
        whole = kind in ("int", "uint")
        value = tokens.integer(scope.values) if whole else float(tokens.number(scope.values))
        scope.values[name] = value

    def _typed_name(self) -> tuple[str, str]:
        tokens = self._tokens
        kind = tokens.take() if tokens.peek() in _NUMBERS else "int"
        if tokens.peek() == "[":
            tokens.skip_brackets()
        return kind, tokens.name()

    def _assign(self, bits: Sequence[int], scope: _Scope) -> None:
        self._tokens.expect("=")
        self._tokens.expect("measure")
        self._measure(self._operand(scope), bits)

    def _measure(self, qubits: Sequence[int], bits: Sequence[int]) -> None:
        if bits and len(bits) != len(qubits):
            self._tokens.fail(f"{len(qubits)} qubits are measured into {len(bits)} bits.")
        self._measured.update(qubits)
        self._read_into.update(zip(bits, qubits, strict=False))

    def _operand(self, scope: _Scope) -> Sequence[int]:
        tokens = self._tokens
        if not re.fullmatch(r"\$\d{1,9}", tokens.peek()):
            return self._selection(scope.qubits, scope)
        qubit = int(tokens.take()[1:])
        self._physical.add(qubit)
        self._check_one_kind_of_qubit()
        return [qubit]

    def _selection(self, registers: Registers, scope: _Scope) -> Sequence[int]:
        """A register, one of its members, a slice or a set."""
        tokens = self._tokens
        if (name := tokens.name()) not in registers:
            tokens.fail(f"{shown(name)} is not declared.")
        register = registers[name]
        indices = (
            self._indices(scope, len(register)) if tokens.peek() == "[" else range(len(register))
        )
        tokens.spend(len(indices))
        for index in indices:
            if not -len(register) * (tokens.version == 3) <= index < len(register):
                tokens.fail(f"{shown(name)} has {len(register)} members, so there is no [{index}].")
        return [register[index] for index in indices]

    def _indices(self, scope: _Scope, size: int) -> Sequence[int]:
        """[i], [{i, j}], or [start:stop] and [start:step:stop], which include their stop."""
        tokens = self._tokens
        tokens.expect("[")
        if tokens.peek() == "{":
            indices: Sequence[int] = self._set(scope)
        else:
            parts = [0 if tokens.peek() == ":" else tokens.integer(scope.values)]
            while len(parts) < 3 and tokens.accept(":"):
                parts.append(size - 1 if tokens.peek() == "]" else tokens.integer(scope.values))
            start, stop = (end + size if -size <= end < 0 else end for end in (parts[0], parts[-1]))
            step = parts[1] if len(parts) == 3 else 1
            if not step:
                tokens.fail("a range cannot have the step 0.")
            indices = (
                parts if len(parts) == 1 else range(start, stop + (1 if step > 0 else -1), step)
            )
        tokens.expect("]")
        return indices

    def _set(self, scope: _Scope) -> list[int]:
        self._tokens.expect("{")
        members = self._tokens.listed(lambda: self._tokens.integer(scope.values), "}")
        self._tokens.expect("}")
        return members

    def _block(self) -> range:
        if self._tokens.peek() != "{":
            self._tokens.expect("{")
        return self._tokens.skip_brackets()

    def _steps(self, body: range) -> int:
        """How many words running a body takes at least."""
        words = self._tokens.words[body.start : body.stop]
        called = (self._definitions[word] for word in words if word in self._definitions)
        return min(1 + len(words) + sum(gate.steps for gate in called), 2**53)

    def _run(self, body: range, scope: _Scope) -> None:
        tokens = self._tokens
        tokens.spend(1)
        back, tokens.position = tokens.position, body.start
        with tokens.nested():
            while tokens.position < body.stop:
                self._statement(scope)
        tokens.position = back

    def _loop(self, scope: _Scope) -> None:
        tokens = self._tokens
        tokens.take()
        _, name = self._typed_name()
        tokens.expect("in")
        values = self._set(scope) if tokens.peek() == "{" else self._indices(scope, 0)
        body = self._block()
        outer = self._rounds_left
        tokens.afford(outer * len(values) * self._steps(body))
        for done, value in enumerate(values):
            self._rounds_left = outer * (len(values) - done)
            self._run(body, _Scope(scope.values.new_child({name: value}), scope.qubits))
        self._rounds_left = outer

    def _define(self) -> None:
        tokens = self._tokens
        tokens.take()
        name, parameters = tokens.name(), []
        if name in self._definitions:
            tokens.fail(f"the gate {shown(name)} is defined twice.")
        if tokens.accept("("):
            parameters = tokens.listed(tokens.name, ")")
            tokens.expect(")")
        qubits = tokens.listed(tokens.name, "{")
        body = self._block()
        if not {"measure", "reset", "gate"}.isdisjoint(tokens.words[body.start : body.stop]):
            tokens.fail(f"the gate {shown(name)} holds something other than gates.")
        self._definitions[name] = _Definition(parameters, qubits, body, self._steps(body))

    def _call(self, scope: _Scope) -> None:
        tokens = self._tokens
        modifiers = []
        while tokens.peek() in _MODIFIERS and tokens.peek() not in self._definitions:
            word = tokens.take()
            arguments = self._arguments(scope) or [-1 if word == "inv" else 1]
            tokens.expect("@")
            modifiers.append((word, arguments[0]))
        name = tokens.name()
        if name not in self._definitions and name not in library.GATES:
            close = difflib.get_close_matches(name[:40].lower(), library.GATES, 1)
            hint = f" Is it '{close[0]}'?" if close else ""
            tokens.fail(f"the gate {shown(name)} is not defined.{hint}")
        angles = self._arguments(scope)
        operands = tokens.listed(lambda: self._operand(scope), ";")
        # A gate on whole registers acts on their first members, then on their second, and so on.
        sizes = {len(operand) for operand in operands} - {1}
        if len(sizes) > 1:
            tokens.fail(f"the registers of {shown(name)} differ in size.")
        for index in range(max(sizes, default=1)):
            qubits = tuple(operand[index % len(operand)] for operand in operands)
            if len(set(qubits)) < len(qubits):
                tokens.fail(f"{shown(name)} is given the same qubit twice.")
            if not self._measured.isdisjoint(qubits):
                tokens.fail("a gate after a measurement of its qubit leaves no one pure state.")
            self._touched.update(qubits)
            self._modified(modifiers, name, angles, qubits)

    def _arguments(self, scope: _Scope) -> list[float]:
        tokens = self._tokens
        if not tokens.accept("("):
            return []
        arguments = tokens.listed(lambda: tokens.number(scope.values), ")")
        tokens.expect(")")
        return arguments

    def _modified(
        self,
        modifiers: list[tuple[str, float]],
        name: str,
        angles: list[float],
        qubits: tuple[int, ...],
    ) -> None:
        if not modifiers:
            self._apply(name, angles, qubits)
            return
        tokens, (word, value), start = self._tokens, modifiers[0], len(self.gates)
        controls = int(value) if word.endswith("ctrl") else 0
        if word.endswith("ctrl") and (value % 1 or not 0 < controls <= len(qubits)):
            tokens.fail(f"'{word}' cannot have {value:g} controls here.")
        shows = bool(controls or value % 1)
        self._phase_shows += shows
        with tokens.nested():
            self._modified(modifiers[1:], name, angles, qubits[controls:])
        self._phase_shows -= shows
        inner = self.gates[start:]
        if controls:
            if any(controls + len(gate.qubits) > MAX_GATE_QUBITS for gate in inner):
                tokens.fail(f"a gate acts on more than the limit of {MAX_GATE_QUBITS} qubits.")
            tokens.spend(sum(gate.matrix.size << 2 * controls for gate in inner) // 8 + len(inner))
            on = int(word == "ctrl")
            inner = [
                Gate(library.controlled(matrix, controls, on=on), qubits[:controls] + own)
                for matrix, own in inner
            ]
        elif value % 1:
            if len(inner) != 1:
                tokens.fail("a fractional power is supported only of one gate.")
            tokens.spend(inner[0].matrix.size)
            inner = [Gate(library.power(inner[0].matrix, value), inner[0].qubits)]
        else:
            tokens.spend(max(len(inner), 1) * abs(int(value)))
            if value < 0:
                inner = [Gate(matrix.conj().T, own) for matrix, own in reversed(inner)]
            inner *= abs(int(value))
        self.gates[start:] = inner

    def _apply(self, name: str, angles: list[float], qubits: tuple[int, ...]) -> None:
        tokens = self._tokens
        if gate := self._definitions.get(name):
            self._check_count(name, "parameters", len(gate.parameters), len(angles))
            self._check_count(name, "qubits", len(gate.qubits), len(qubits))
            tokens.afford(gate.steps)
            values = dict(zip(gate.parameters, map(float, angles), strict=True))
            own = {formal: [qubit] for formal, qubit in zip(gate.qubits, qubits, strict=True)}
            self._run(gate.body, _Scope(self._global.values.new_child(values), own))
            return
        if self._phase_shows and name in library.DISPUTED_PHASE:
            tokens.fail(
                f"programs differ on the global phase of '{name}', which a control or a root "
                "shows. Write it with cu, or with rotations."
            )
        self._check_count(name, "parameters", library.GATES[name].parameters, len(angles))
        matrix = library.GATES[name].matrix(*angles)
        self._check_count(name, "qubits", len(matrix).bit_length() - 1, len(qubits))
        tokens.spend(8)
        self.gates.append(Gate(matrix, qubits))

    def _check_count(self, name: str, what: str, expected: int, found: int) -> None:
        if expected != found:
            self._tokens.fail(f"{shown(name)} takes {expected} {what}, not {found}.")
