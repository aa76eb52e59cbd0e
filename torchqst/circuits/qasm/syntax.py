"""A program's statements, from the reference parser `openqasm3`.

That parser knows version 3 only, and takes half a millisecond and kilobytes for each statement.
So version 2 is respelled, and statements that differ only in their numbers are parsed once.
"""

import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import antlr4
from antlr4.error.Errors import ParseCancellationException
from openqasm3 import parser

from torchqst.errors import InputError, shown

MAX_CHARACTERS = 4_000_000
#: Words, counting those of a gate or a loop each time that it runs, and GATE_WORDS more a gate.
MAX_WORDS, GATE_WORDS = 2_000_000, 8
MAX_NESTING = 40
TOO_LONG = f"with its gates and loops written out, it is above the limit of {MAX_WORDS:,} words."
TOO_DEEP = f"brackets, loops or gates are nested deeper than the limit of {MAX_NESTING}."
# Signs and brackets in one expression, and in one statement: a barrier has three for each qubit.
_MOST_SIGNS, _MOST_IN_ALL = 200, 40_000
_TOO_MANY_SIGNS = (
    f"it is above the limit of {_MOST_SIGNS} signs an expression, or {_MOST_IN_ALL:,} a statement."
)

_COMMENT = re.compile(r"//.*|/\*(?s:.*?)(\*/|\Z)")
_SIGN = re.compile(r"(?P<pragma>#?\bpragma\b.*)|(?P<set>(\bin|[\[=])\s*+\{)|[^\w\s.$]")
_NUMBER = re.compile(
    r"(?<![\w.$])(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?(?![\w.]| +(?:dt|[nuµm]?s)\b)"
)
_KEYWORDS = {name.strip("'") for name in parser.qasm3Lexer.literalNames} | {"true", "false", "im"}
_KEYWORDS -= {"OPENQASM", "include", "qreg", "creg", "gate", "measure", "reset", "barrier", "if"}


class Statement(NamedTuple):
    #: Its numbers are names from `numbers`, and its braces are empty: `body` has what they hold.
    node: Any
    numbers: dict[str, float]
    line: int
    body: list["Statement"]


class _Piece(NamedTuple):
    source: str
    line: int
    body: list["_Piece"]


def parse(text: str) -> tuple[int, Iterator[Statement]]:
    """The version of a program, and its statements."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the program is longer than the limit of {MAX_CHARACTERS:,} characters.")
    text = _COMMENT.sub(_blank, text)
    header = re.match(r"\s*+OPENQASM\s++([23])(\.\d+)?\s*;", text)
    version = int(header[1]) if header else 2 if "qreg" in text else 3
    text = "\n" * header[0].count("\n") + text[header.end() :] if header else text
    # What other tools accept, and the parser does not: (+1), ctrl@x, 'file' and an untyped for.
    text = re.sub(r"(?<=[(,]) *+\+", "", text.replace("@", "@ ").replace("'", '"'))
    text = re.sub(r"\bfor(?= ++\w++ ++in\b)", "for int", text)
    text = re.sub(r"\bopaque\b( +delay)?([^;]*+)(;?)", _defined, text)
    if version == 2:
        free = _KEYWORDS - {"gphase"} if header else ()
        text = re.sub(r"\w+", lambda word: word[0] + "_" * (word[0] in free), text)
        text = text.replace("^", "**")
    return version, _statements(_pieces(text), cache(parsed_node))


def _blank(comment: re.Match[str]) -> str:
    if comment[1] == "":
        line = comment.string.count("\n", 0, comment.start()) + 1
        raise InputError(f"line {line}: this comment is never closed.")
    return "\n" * comment[0].count("\n") + " "


def _defined(opaque: re.Match[str]) -> str:
    """Qiskit exports each length of delay as an opaque gate. No other has a known effect."""
    body = "{}" if opaque[1] else "{ opaque; }"
    return f"gate{opaque[1] or ''}{opaque[2]}{body * bool(opaque[3])}"


def _pieces(text: str) -> list[_Piece]:
    """The text cut into statements. What is past a limit is refused here, before it is parsed."""
    blocks: list[list[_Piece]] = [[]]
    start = brackets = signs = in_all = words = 0
    line = 1
    for found in _SIGN.finditer(text):
        sign, is_cut = found[0], found.lastgroup == "pragma" or found[0] in (";", "{")
        is_closing = sign == "}" and not brackets and len(blocks) > 1
        if is_cut or (is_closing and text[start : found.start()].strip()):
            source = text[start : found.end()].lstrip() + "}" * (sign == "{")
            first = line + text.count("\n", start, found.end()) - source.count("\n")
            blocks[-1].append(_Piece(source, first, []))
        if is_cut or is_closing:
            line += text.count("\n", start, found.end())
            start, brackets, in_all = found.end(), 0, 0
            if sign == "{":
                blocks.append(blocks[-1][-1].body)
            elif is_closing:
                blocks.pop()
        else:
            brackets += sum(map(sign.count, "([{")) - (sign in ")]}")
        signs, in_all = 0 if is_cut or is_closing or sign == "," else signs + 1, in_all + 1
        words += 1 + GATE_WORDS * (sign == ";")
        if brackets + len(blocks) > MAX_NESTING + 1:
            reason = TOO_DEEP
        elif signs > _MOST_SIGNS or in_all > _MOST_IN_ALL:
            reason = _TOO_MANY_SIGNS
        elif words > MAX_WORDS:
            reason = TOO_LONG
        else:
            continue
        line += text.count("\n", start, found.start())
        raise InputError(f"line {line}: {reason}")
    if text[start:].strip() or len(blocks) > 1:
        line += text[start:].rstrip().count("\n")
        raise InputError(f"line {line}: expected ';' or '}}', found the end of the program.")
    return blocks[0]


def _statements(pieces: list[_Piece], parsed: Callable[[str], Any]) -> Iterator[Statement]:
    for source, line, body in pieces:
        shape, numbers = _without_numbers(source)
        try:
            found = parsed(shape)
        except parser.QASM3ParsingError as error:
            row = (error.line or 1) - 1
            shown_row, reason = (
                shown(source.split("\n")[row].strip()),
                str(error).partition(": ")[2],
            )
            raise InputError(f"line {line + row}: in {shown_row}, {reason}.") from None
        except (RecursionError, ValueError):
            raise InputError(f"line {line}: {TOO_DEEP}") from None
        yield _statement(found, numbers, line, list(_statements(body, parsed)))


def _statement(node: Any, numbers: dict[str, float], line: int, body: list[Statement]) -> Statement:
    if unbraced := getattr(node, "block", None):  # a loop needs no braces around one statement
        body = [_statement(unbraced[0], numbers, line, body)]
    return Statement(node, numbers, line, body)


def _without_numbers(source: str) -> tuple[str, dict[str, float]]:
    numbers: dict[str, float] = {}

    def named(found: re.Match[str]) -> str:
        name, digits = f"__{len(numbers)}", found[0]
        numbers[name] = int(digits) if len(digits) < 19 and digits.isdigit() else float(digits)
        return name

    return source if re.match("#?pragma", source) else _NUMBER.sub(named, source), numbers


class _Stop(antlr4.error.ErrorListener.ErrorListener):
    def syntaxError(self, _: object, __: object, line: int, *___: object) -> None:
        raise parser.QASM3ParsingError("there is a sign that OpenQASM does not have", line)


def parsed_node(source: str) -> Any:
    """As `openqasm3.parse`, which takes ten times as long, prints its errors and names no line."""
    lexer = parser.qasm3Lexer(antlr4.InputStream(source))
    grammar = parser.qasm3Parser(antlr4.CommonTokenStream(lexer))
    lexer.removeErrorListeners()
    lexer.addErrorListener(_Stop())
    grammar.removeErrorListeners()
    grammar._errHandler = antlr4.BailErrorStrategy()
    grammar._interp.predictionMode = antlr4.PredictionMode.SLL
    try:
        program = parser.QASMNodeVisitor().visitProgram(grammar.program())
    except ParseCancellationException as error:
        token = error.args[0].offendingToken
        word = "a number" if token.text.startswith("__") else shown(token.text)
        reason = f"expected ';' or more of a statement, found {word}"
        raise parser.QASM3ParsingError(reason, token.line) from None
    if len(program.statements) != 1:
        raise parser.QASM3ParsingError("expected one statement of OpenQASM 2 or 3", 1)
    return program.statements[0]
