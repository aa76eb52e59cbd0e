"""JSON, JSON Lines and printed Python dicts, as nested lists. Nothing is evaluated."""

import json
import re
from collections.abc import Iterator
from typing import Any

from torchqst import limits
from torchqst.errors import InputError

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_KEY = re.compile(rf"{_STRING}(\s*:)?")
# What Python prints and JSON does not have. Strings come first, so that they stay as they are.
_PYTHON = re.compile(
    rf"""(?P<kept>{_STRING})
    |'(?P<quoted>(?:[^'\\\n]|\\.)*+)'
    |(?P<key>\([^(){{}}\n]*+\)|(?<![\w.+-])[+-]?\d[\d.]*+)(?=\s*:)
    |\b(?:np|numpy)\.\w+\((?P<scalar>[^()\n]*+)\)
    |(?P<call>\b(?:Counter|Counts|OrderedDict|array)\(|\bdefaultdict\(<class\ '\w+'>,|\()
    |(?P<close>\))
    |\b(?P<word>True|False|None)\b
    |(?P<trailing>,)(?=\s*+[}}\])])""",
    re.VERBOSE,
)
_WORDS = {"True": "true", "False": "false", "None": "null"}
_SPACE = re.compile(r"\s*")


class Pairs(list[tuple[str, Any]]):
    """A JSON object that keeps repeated keys, whose counts add up."""


def is_json(text: str) -> bool:
    return bool(re.match(r"\s*+(\[\s*+)*+(\{|Counter\(|defaultdict\()|\s*\[\s*\[\s*[\"']", text))


def load(text: str, **hooks: Any) -> Any:
    """Strict JSON."""
    try:
        return json.loads(text, **hooks)
    except (ValueError, RecursionError) as error:
        raise _invalid(error) from None


def _invalid(error: Exception) -> InputError:
    if isinstance(error, json.JSONDecodeError):
        return InputError(
            f"line {error.lineno}: not valid JSON at column {error.colno} ({error.msg}). Write "
            "it with json.dump."
        )
    if isinstance(error, RecursionError):
        return InputError("line 1: the JSON is nested too deeply to be counts.")
    return InputError("line 1: the JSON holds a number of thousands of digits.")


class Document:
    """A text's content as `Pairs`, lists and scalars. Several values in a row are a list."""

    def __init__(self, text: str) -> None:
        if text.count(",") > limits.MAX_JSON_VALUES:
            raise InputError(
                f"it holds more than the limit of {limits.MAX_JSON_VALUES:,} values. Add up "
                "repeated outcomes, or save it as CSV or NPZ."
            )
        try:
            try:
                self.root = _values(text)
            except json.JSONDecodeError:
                text = _as_json(text)
                self.root = _values(text)
        except (ValueError, RecursionError) as error:
            raise _invalid(error) from None
        self._text = text

    def line(self, node: Any, entry: int) -> int:
        """The line of one key of an object, found by counting the keys before it; else 0."""
        if node is self.root and not (isinstance(node, Pairs) and node):
            return 1
        keys = (found for found in _KEY.finditer(self._text) if found[1])
        for (owner, index), found in zip(_keys(self.root), keys, strict=False):
            if owner is node and index == entry:
                return self._text.count("\n", 0, found.start()) + 1
        return 0


def _values(text: str) -> Any:
    decoder, values, position = json.JSONDecoder(object_pairs_hook=Pairs), [], 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        value, position = decoder.raw_decode(text, position)
        values.append(value)
    return values[0] if len(values) == 1 else values


def _as_json(text: str) -> str:
    closers: list[str] = []

    def change(found: re.Match[str]) -> str:
        match found.lastgroup:
            case "quoted" | "key":
                return json.dumps(found[found.lastgroup])
            case "scalar":
                return found["scalar"].replace("'", '"')
            case "call":
                closers.append("]" if found[0] == "(" else "")
                return "[" if found[0] == "(" else ""
            case "close":
                return closers.pop() if closers else ")"
            case "word":
                return _WORDS[found[0]]
        return "" if found.lastgroup == "trailing" else found[0]

    return _PYTHON.sub(change, text)


def _keys(root: Any) -> Iterator[tuple[Pairs, int]]:
    """Each key's object and position there, in the order of the text."""
    stack = [(root, enumerate(root))] if isinstance(root, list) else []
    while stack:
        node, items = stack[-1]
        index, item = next(items, (None, None))
        if index is None:
            stack.pop()
            continue
        if isinstance(node, Pairs):
            yield node, index
            item = item[1]  # type: ignore[index]
        if isinstance(item, list):
            stack.append((item, enumerate(item)))
