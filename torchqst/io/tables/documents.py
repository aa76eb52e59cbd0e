"""JSON, JSON Lines and printed Python dicts. Nothing is evaluated."""

import ast
import json
import re
from collections.abc import Mapping
from typing import Any

from torchqst import limits
from torchqst.errors import InputError
from torchqst.io.source import damaged

# Python's parser takes this much more memory for a value than JSON's does.
_PRINTED_COST = 20
# A single quote outside JSON's strings, or a key that is a number or a tuple.
_PRINTED = re.compile(r"""([^"'{]|"([^"\\]|\\.)*+"|\{(?!\s*[\d(]))*+['{]""")
_SPACE = re.compile(r"\s*")


class Pairs(list[tuple[str, Any]]):
    """A JSON object that keeps repeated keys, whose counts add up."""


def pairs(node: Any) -> list[tuple[Any, Any]] | None:
    """The entries of an object; None for anything else."""
    return (
        node if isinstance(node, Pairs) else [*node.items()] if isinstance(node, Mapping) else None
    )


def is_json(text: str) -> bool:
    return bool(re.match(r"\s*+(\[\s*+)*+(\{|Counter\()|\s*\[\s*\[\s*[\"']", text))


def load(text: str, **hooks: Any) -> Any:
    """Several values in a row are a list."""
    is_printed = bool(_PRINTED.match(text, 0, 9999))
    if text.count(",") > (most := limits.MAX_JSON_VALUES // (_PRINTED_COST if is_printed else 1)):
        raise InputError(
            f"it holds more than the limit of {most:,} values. Add up repeated outcomes, or save "
            "it as CSV or NPZ."
        )
    if is_printed:
        with damaged("the printed dict", "Write it with json.dump."):
            # Counter(...) and np.int64(...) become plain brackets.
            return ast.literal_eval(re.sub(r"\b[A-Za-z][\w.]*+\(", "(", text).strip())
    decoder, values, end = json.JSONDecoder(**(hooks or {"object_pairs_hook": Pairs})), [], 0
    with damaged("the JSON", "Write it with json.dump."):
        try:
            while (end := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
                value, end = decoder.raw_decode(text, end)
                values.append(value)
        except json.JSONDecodeError as error:
            raise InputError(
                f"line {error.lineno}: not valid JSON at column {error.colno} ({error.msg})."
            ) from None
    return values[0] if len(values) == 1 else values
