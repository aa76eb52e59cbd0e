"""Running a program's statements, which writes out its loops, definitions and modifiers."""

import difflib
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from openqasm3 import ast

from torchqst import limits
from torchqst.circuits import library
from torchqst.circuits.builder import Builder
from torchqst.circuits.gates import Gate, applied
from torchqst.circuits.qasm import syntax
from torchqst.circuits.qasm.arithmetic import CONSTANTS, Arithmetic
from torchqst.circuits.qasm.syntax import Statement
from torchqst.errors import InputError, shown

_MOST_GATE_QUBITS = 8
_TOO_MANY = f"the number of qubits or bits must lie within the limit of {limits.MAX_SITES:,}."
_IN_A_GATE = ast.QuantumBarrier | ast.DelayInstruction | ast.ConstantDeclaration
_UNITARY = re.compile(r"braket +unitary *\(\[\[([^()]*)\]\]\)(.*)")


class _Scope(NamedTuple):
    values: ChainMap[str, float]
    qubits: Mapping[str, Sequence[int]]
    depth: int = 0
    #: How often the loops now running will still come here.
    rounds: int = 1
    #: Whether a modifier now in force would show a gate's global phase.
    phase_shows: bool = False


class Program:
    """A program's `steps`, with the registers and physical qubits that it names."""

    def __init__(self, text: str, *, is_braket: bool) -> None:
        version, statements = syntax.parse(text)
        self.steps, self._is_braket = Builder(), is_braket
        self.qubits: dict[str, Sequence[int]] = {}
        self.bits: dict[str, Sequence[int]] = {}
        self.physical: set[int] = set()
        self._math, self._constants = Arithmetic(version), ChainMap(dict(CONSTANTS))
        # Each with the least words that running it takes.
        self._definitions: dict[str, tuple[Statement, int]] = {}
        self._line = 1
        for statement in statements:
            try:
                for gate in self._block([statement], _Scope(self._constants, self.qubits)):
                    self.steps.add(gate)
                if self.physical and self.qubits:
                    raise InputError("declared qubits and physical ones, as $0, cannot be mixed.")
            except InputError as error:
                raise InputError(f"line {self._line}: {error}") from None

    def _spend(self, words: int, ahead: int = 0) -> None:
        """Count words, and refuse at once if `ahead` more would pass the limit."""
        self._math.words += words
        if self._math.words + ahead > syntax.MAX_WORDS:
            raise InputError(syntax.TOO_LONG)

    def _least_words(self, body: list[Statement]) -> int:
        calls = [node.name.name for node, *_ in body if isinstance(node, ast.QuantumGate)]
        defined = [self._definitions[name][1] for name in calls if name in self._definitions]
        builtin = syntax.GATE_WORDS * (len(calls) - len(defined))
        return min(1 + 2 * len(body) + builtin + sum(defined), 2**53)

    def _block(self, statements: list[Statement], outer: _Scope) -> Iterator[Gate]:
        if outer.depth > syntax.MAX_NESTING:
            raise InputError(syntax.TOO_DEEP)
        self._spend(1 + 2 * len(statements))
        declared, *others = outer.values.maps
        for statement in statements:
            node, numbers, self._line, body = statement
            values = ChainMap(declared, numbers, *others)
            scope = outer._replace(values=values, depth=outer.depth + 1)
            match node:
                case ast.QuantumGate():
                    yield from self._call(node.name.name, node.arguments, node, scope)
                case ast.QuantumPhase():
                    yield from self._call("gphase", [node.argument], node, scope)
                case ast.ForInLoop():
                    yield from self._loop(node, body, scope)
                case ast.Box():
                    yield from self._block(body, scope)
                case ast.Pragma() if unitary := _UNITARY.match(node.command):
                    yield self._unitary(unitary[1], unitary[2], scope)
                case ast.QuantumGateDefinition(name=ast.Identifier(name=name)):
                    if name in self._definitions:
                        raise InputError(f"the gate {shown(name)} is defined twice.")
                    self._definitions[name] = statement, self._least_words(body)
                case _:
                    self._other(node, scope)

    def _other(self, node: Any, scope: _Scope) -> None:
        """A statement that holds no gate."""
        match node:
            case ast.ExpressionStatement(expression=ast.Identifier(name="opaque")):
                raise InputError("this opaque gate is used, but has no definition. Give it one.")
            case _ if scope.qubits is not self.qubits and not isinstance(node, _IN_A_GATE):
                raise InputError("a gate's definition may hold nothing but gates.")
            case ast.QuantumMeasurementStatement(measure=ast.QuantumMeasurement(qubit=qubit)):
                bits = self._members(node.target, self.bits, scope) if node.target else ()
                self.steps.measure(self._members(qubit, scope.qubits, scope), bits)
            case ast.QuantumBarrier() | ast.DelayInstruction():
                named = [
                    q for each in node.qubits for q in self._members(each, scope.qubits, scope)
                ]
                if isinstance(node, ast.QuantumBarrier):
                    self._spend(0 if named else len(self.steps.touched) // 16)
                    self.steps.barrier(named or self.steps.touched)
            case ast.QuantumReset():
                self.steps.reset(self._members(node.qubits, scope.qubits, scope))
            case ast.QubitDeclaration():
                self._declare(self.qubits, node.qubit.name, node.size, scope)
            case ast.ClassicalDeclaration(type=ast.BitType(size=size), init_expression=value):
                bits = self._declare(self.bits, node.identifier.name, size, scope)
                if isinstance(value, ast.QuantumMeasurement):
                    self.steps.measure(self._members(value.qubit, scope.qubits, scope), bits)
            case ast.ConstantDeclaration() | ast.ClassicalDeclaration() if node.init_expression:
                whole = isinstance(node.type, ast.IntType | ast.UintType)
                evaluate = self._math.integer if whole else self._math.number
                number = evaluate(node.init_expression, scope.values)
                scope.values[node.identifier.name] = number if whole else float(number)
            case ast.Include(filename=name):
                if name not in ("qelib1.inc", "stdgates.inc"):
                    raise InputError(f"{shown(name)} is not opened. Paste its gates in its place.")
            case ast.Pragma():
                if re.search(r"\b(noise|unitary)\b", node.command):
                    raise InputError("this pragma changes the state. Export the ideal circuit.")
            case ast.BranchingStatement() | ast.WhileLoop() | ast.SwitchStatement():
                raise InputError("gates depend on bits here, so there is no one pure state.")
            case ast.IODeclaration(io_identifier=ast.IOKeyword.input):
                raise InputError("'input' declares a free parameter. Bind its value and export.")
            case _:
                kind = type(node).__name__
                raise InputError(f"a {kind} is not supported. Export the circuit as plain gates.")

    def _declare(self, registers: dict[str, Any], name: str, size: Any, scope: _Scope) -> range:
        if name in self.qubits or name in self.bits:
            raise InputError(f"{shown(name)} is declared twice.")
        start = next(reversed(registers.values()), range(0)).stop
        stop = start + (1 if size is None else self._math.integer(size, scope.values))
        if not start <= stop <= limits.MAX_SITES:
            raise InputError(_TOO_MANY)
        registers[name] = range(start, stop)
        return registers[name]

    def _members(self, node: Any, registers: Mapping[str, Any], scope: _Scope) -> Sequence[int]:
        """A physical qubit, a register, one of its members, a slice or a set."""
        name = getattr(node.name, "name", node.name)
        if re.fullmatch(r"\$\d{1,9}", name):
            self.physical.add(int(name[1:]))
            if len(self.physical) > limits.MAX_SITES:
                raise InputError(_TOO_MANY)
            return [int(name[1:])]
        if name not in registers:
            raise InputError(f"{shown(name)} is not declared.")
        members = registers[name]
        for index in getattr(node, "indices", ()):
            (index, *more), size = index if isinstance(index, list) else [index], len(members)
            chosen = self._math.indices(index, scope.values, size)
            self._spend(0, len(chosen))
            for place in chosen:
                if more or not -size * (self._math.version == 3) <= place < size:
                    found = f"[{place}{', ...' * bool(more)}]"
                    raise InputError(f"{shown(name)} has {size} members, so there is no {found}.")
            members = [members[place] for place in chosen]
        self._spend(len(members))
        return members

    def _loop(self, node: ast.ForInLoop, body: list[Statement], scope: _Scope) -> Iterator[Gate]:
        if not isinstance(node.set_declaration, ast.RangeDefinition | ast.DiscreteSet):
            raise InputError("a loop must run over a range or a set, as in [0:3] or {0, 2}.")
        values = self._math.indices(node.set_declaration, scope.values)
        self._spend(0, scope.rounds * len(values) * self._least_words(body))
        for done, value in enumerate(values):
            own = scope.values.new_child({node.identifier.name: value})
            rounds = scope.rounds * (len(values) - done)
            yield from self._block(body, scope._replace(values=own, rounds=rounds))

    def _unitary(self, rows: str, operands: str, scope: _Scope) -> Gate:
        """Braket's gate that is given by its matrix."""
        call = next(syntax.parse(f"unitary {operands};")[1])
        scope = scope._replace(values=scope.values.new_child(call.numbers))
        qubits = [
            qubit for each in call.node.qubits for qubit in self._members(each, scope.qubits, scope)
        ]
        entries = re.sub(r"[\[\] ]", "", rows).replace("im", "j").split(",")
        size = 2 ** len(set(qubits))
        try:
            matrix = np.array(entries, complex).reshape(size, 2 ** len(qubits))
            if np.allclose(matrix @ matrix.conj().T, np.eye(size), atol=1e-6):
                return Gate("unitary", tuple(qubits), matrix, line=self._line)
        except ValueError:
            pass
        raise InputError(f"this is no unitary matrix on {len(qubits)} different qubits.")

    def _call(self, name: str, arguments: list[Any], node: Any, scope: _Scope) -> Iterator[Gate]:
        if name not in self._definitions and name not in library.GATES:
            close = difflib.get_close_matches(name[:40].lower(), library.GATES, 1)
            hint = f"Is it '{close[0]}'?" if close else "Paste its definition above."
            raise InputError(f"the gate {shown(name)} is not defined. {hint}")
        angles = tuple(float(self._math.number(angle, scope.values)) for angle in arguments)
        operands = [self._members(each, scope.qubits, scope) for each in node.qubits]
        # A gate on whole registers acts on their first members, then on their second, and so on.
        sizes = {len(operand) for operand in operands} - {1}
        if len(sizes) > 1:
            raise InputError(f"the registers of {shown(name)} differ in size.")
        for index in range(max(sizes, default=1)):
            qubits = tuple(operand[index % len(operand)] for operand in operands)
            if len(set(qubits)) < len(qubits):
                raise InputError(f"{shown(name)} is given the same qubit twice.")
            yield from self._modified(node.modifiers, name, angles, qubits, scope)

    def _modified(
        self,
        modifiers: list[Any],
        name: str,
        angles: tuple[float, ...],
        qubits: tuple[int, ...],
        scope: _Scope,
    ) -> list[Gate]:
        if not modifiers:
            return self._gates(name, angles, qubits, scope)
        if scope.depth > syntax.MAX_NESTING:
            raise InputError(syntax.TOO_DEEP)
        word, argument = modifiers[0].modifier.name, modifiers[0].argument
        value = (
            self._math.number(argument, scope.values) if argument else -1 if word == "inv" else 1
        )
        controls = int(value) if word.endswith("ctrl") else 0
        if word.endswith("ctrl") and (value % 1 or not 0 < controls <= len(qubits)):
            raise InputError(f"'{word}' cannot have {value:g} controls here.")
        shows = scope.phase_shows or bool(controls or value % 1)
        scope = scope._replace(depth=scope.depth + 1, phase_shows=shows)
        inner = self._modified(modifiers[1:], name, angles, qubits[controls:], scope)
        if controls:
            if any(controls + len(gate.qubits) > _MOST_GATE_QUBITS for gate in inner):
                raise InputError(
                    f"a gate acts on more than the limit of {_MOST_GATE_QUBITS} qubits."
                )
            self._spend(sum(gate.matrix.size << 2 * controls for gate in inner) // 8 + len(inner))
            return [gate.controlled(qubits[:controls], on=word == "ctrl") for gate in inner]
        if value % 1:
            # In Braket, rounding decides which root of its eigenvalue -1 a gpi gets.
            if len(inner) != 1 or name == "gpi":
                raise InputError("a fractional power must be of one gate, other than gpi.")
            self._spend(inner[0].matrix.size)
            return [inner[0].power(value)]
        self._spend(max(len(inner), 1) * abs(int(value)))
        return ([gate.inverse() for gate in inner[::-1]] if value < 0 else inner) * abs(int(value))

    def _gates(
        self, name: str, angles: tuple[float, ...], qubits: tuple[int, ...], scope: _Scope
    ) -> list[Gate]:
        if name not in self._definitions:
            if scope.phase_shows and name in library.DISPUTED_PHASE and not self._is_braket:
                raise InputError(
                    f"programs differ on the global phase of '{name}', which a control or a root "
                    "shows. Write it with cu, or with rotations."
                )
            self._spend(syntax.GATE_WORDS)
            gate = library.gate(name, () if name == "gphase" else qubits, angles)
            return [gate._replace(line=self._line)]
        ((definition, _, _, body), words), line = self._definitions[name], self._line
        library.check_call(
            name, (len(definition.arguments), len(definition.qubits)), angles, qubits
        )
        self._spend(0, words)
        values = {
            each.name: angle for each, angle in zip(definition.arguments, angles, strict=True)
        }
        own = {each.name: [qubit] for each, qubit in zip(definition.qubits, qubits, strict=True)}
        scope = scope._replace(values=self._constants.new_child(values), qubits=own)
        gates, self._line = list(self._block(body, scope)), line
        # Qiskit defines some gates that a device runs as one, such as ecr and rzz.
        if (
            name in library.GATES
            and len(qubits) <= 2
            and set(qubits) >= {q for g in gates for q in g.qubits}
        ):
            matrix = applied(gates, qubits, np.eye(2 ** len(qubits), dtype=complex))
            return [Gate(name, qubits, matrix, angles, line)]
        return gates
