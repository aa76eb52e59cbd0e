"""A program's statements, from the reference parser `openqasm3`.

That parser knows version 3 only, and takes half a millisecond and kilobytes for each statement.
So version 2 is respelled, and statements that differ only in their numbers are parsed once.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import antlr4
from antlr4.error.Errors import ParseCancellationException
from openqasm3 import ast, parser

from torchqst.errors import InputError
from torchqst.io.source import shown

MAX_CHARACTERS = 4_000_000
#: Words, counting those of a gate or a loop each time that it runs, and GATE_WORDS more a gate.
MAX_WORDS, GATE_WORDS = 2_000_000, 8
MAX_NESTING = 40
TOO_LONG = f"with its gates and loops written out, it is above the limit of {MAX_WORDS:,} words."
TOO_DEEP = f"brackets, loops or gates are nested deeper than the limit of {MAX_NESTING}."
_MOST_SIGNS = 200

_COMMENT = re.compile(r"//.*|/\*(?s:.*?)(\*/|\Z)")
_SIGN = re.compile(r"#?\bpragma\b.*|[^\w\s.$]")
_NUMBER = re.compile(r"(?<![\w.$])(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?(?![\w.]|\s+\w)")
_KEYWORDS = {name.strip("'") for name in parser.qasm3Lexer.literalNames} | {"true", "false", "im"}
_KEYWORDS -= {"OPENQASM", "include", "qreg", "creg", "gate", "measure", "reset", "barrier", "if"}


class Part(NamedTuple):
    """Statements, in which a number may be a name from `numbers`, and lines count from `line`."""

    statements: list[ast.QASMNode]
    numbers: dict[str, float]
    line: int


def parse(text: str) -> tuple[int, list[Part]]:
    """The version of a program, and its statements."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the program is longer than the limit of {MAX_CHARACTERS:,} characters.")
    stated = parser.parse_version(text)
    text = _COMMENT.sub(_blank, text)
    version = stated[0] if stated else 2 if "qreg" in text else 3
    if version not in (2, 3):
        raise InputError(f"OpenQASM 2 and 3 are read, not {version}.")
    text = re.sub(r"\A(\s*)OPENQASM\s[ \d.]+;", r"\1", text).replace("@", "@ ")
    text = re.sub(r"\bfor(?= +\w+ +in\b)", "for int", text)
    text = re.sub(r"\bopaque\b( +delay)?([^;]*+)(;?)", _defined, text)
    if version == 2:
        text = text.replace("^", "**")
        free = _KEYWORDS - {"gphase"} if stated else ()
        text = re.sub(r"\w+", lambda word: word[0] + "_" * (word[0] in free), text)
    parsed, parts = cache(statements), []
    for line, source in list(_pieces(text)):
        digits = [] if "{" in source or "pragma" in source else _NUMBER.findall(source)
        numbers = {
            f"__{i}": int(d) if len(d) < 19 and d.isdigit() else float(d)
            for i, d in enumerate(digits)
        }
        names = iter(numbers)
        try:
            shape = _NUMBER.sub(lambda _: next(names), source) if digits else source  # noqa: B023
            parts.append(Part(parsed(shape), numbers, line))
        except parser.QASM3ParsingError as error:
            row = (error.line or 1) - 1
            found, reason = source.split("\n")[row].strip(), str(error).partition(": ")[2]
            raise InputError(f"line {line + row}: in {shown(found)}, {reason}.") from None
        except (RecursionError, ValueError):
            raise InputError(f"line {line}: {TOO_DEEP}") from None
    return version, parts


def _blank(comment: re.Match[str]) -> str:
    if comment[1] == "":
        line = comment.string.count("\n", 0, comment.start()) + 1
        raise InputError(f"line {line}: this comment is never closed.")
    return "\n" * comment[0].count("\n") + " "


def _defined(opaque: re.Match[str]) -> str:
    """Qiskit exports each length of delay as an opaque gate. No other has a known effect."""
    body = "{}" if opaque[1] else "{ opaque; }"
    return f"gate{opaque[1] or ''}{opaque[2]}{body * bool(opaque[3])}"


def _pieces(text: str) -> Iterator[tuple[int, str]]:
    """The text cut after each outermost statement, with its first line; and the limits checked."""
    start = depth = signs = words = 0
    line = 1
    for found in _SIGN.finditer(text + ";"):
        sign = found[0]
        depth += (sign in "([{") - (sign in ")]}")
        signs = 0 if sign in ",;{}" else signs + 1
        words += 1 + GATE_WORDS * (sign == ";")
        if words > MAX_WORDS or depth > MAX_NESTING or signs > _MOST_SIGNS:
            line += text.count("\n", start, found.start())
            long = f"an expression has more than the limit of {_MOST_SIGNS} signs and brackets."
            reason = TOO_LONG if words > MAX_WORDS else TOO_DEEP if depth > MAX_NESTING else long
            raise InputError(f"line {line}: {reason}")
        if (depth <= 0 and (sign == ";" or len(sign) > 1)) or found.end() > len(text):
            piece, start = text[start : found.end()], found.end()
            line += piece.count("\n")
            if source := piece.lstrip():
                yield line - source.count("\n"), source.rstrip()


class _Stop(antlr4.error.ErrorListener.ErrorListener):
    def syntaxError(self, _: object, __: object, line: int, *___: object) -> None:
        raise parser.QASM3ParsingError("there is a sign that OpenQASM does not have", line)


def statements(source: str) -> list[ast.QASMNode]:
    """As `openqasm3.parse`, which takes ten times as long, prints its errors and names no line."""
    lexer = parser.qasm3Lexer(antlr4.InputStream(source))
    grammar = parser.qasm3Parser(antlr4.CommonTokenStream(lexer))
    lexer.removeErrorListeners()
    lexer.addErrorListener(_Stop())
    grammar.removeErrorListeners()
    grammar._errHandler = antlr4.BailErrorStrategy()
    grammar._interp.predictionMode = antlr4.PredictionMode.SLL
    try:
        return list(parser.QASMNodeVisitor().visitProgram(grammar.program()).statements)
    except ParseCancellationException as error:
        token = error.args[0].offendingToken
        word = "a number" if token.text.startswith("__") else shown(token.text)
        word = "the end of the program" if token.type == token.EOF else word
        reason = f"expected ';' or more of a statement, found {word}"
        raise parser.QASM3ParsingError(reason, token.line) from None
