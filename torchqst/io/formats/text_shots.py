"""Shots as text, one a line; QuCumber and NetKet keep their bases in a parallel file."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchqst.errors import InputError
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.record import Record
from torchqst.io.source import (
    FilePath,
    check_readable,
    check_rows,
    decode,
    is_comment,
    lines,
    naming,
    option,
    read_bytes,
)
from torchqst.io.text import cells
from torchqst.measurement import Counts

_MOST_TITLE_LINES = 20


@dataclass(frozen=True)
class Shots:
    """Any text that no other format recognises."""

    name: str

    def recognises(self, source: Source) -> bool:
        return False

    def read(self, source: Source) -> Record:
        if self.name != "text" and source.options.bases is None:
            raise InputError(
                f"{self.name} data needs its file of bases: pass {option('bases', 'FILE')}."
            )
        return parse(source.text, source.options.bases)


for _name in ("text", "qucumber", "netket"):
    register_format(Shots(_name))


def parse(text: str, bases: FilePath | None = None) -> Record:
    shots, place = content_lines(text, is_title)
    outcomes = cells.parse_outcomes(shots, place)
    _check_no_counts(text, outcomes.shape[1])
    if bases is None:
        return Record(outcomes, place=place)
    with naming(bases):
        # A basis taken for a title cannot go unnoticed: the files would differ in length.
        letters = cells.parse_bases(*content_lines(decode(read_bytes(bases)), _is_no_basis))
    if letters.shape != outcomes.shape:
        raise InputError(
            f"it has {len(outcomes):,} shots of {outcomes.shape[1]} sites, but {bases} has "
            f"{len(letters):,} bases of {letters.shape[1]}. Each shot needs its own line of bases."
        )
    return Record.pauli(letters, outcomes, place=place)


def _check_no_counts(text: str, width: int) -> None:
    """A column of small counts would pass for one more site."""
    for number, line in enumerate(itertools.islice(lines(text), _MOST_TITLE_LINES), 1):
        names = re.findall(r"\w+", line.lower())
        if len(names) == width and {"count", "counts"} & set(names) and line[0] != "#":
            raise InputError(
                f"line {number}: a column holds counts, but here each line is one shot. Join the "
                "sites in one column, under the header outcome,count."
            )


def content_lines(text: str, title: Callable[[str], bool]) -> tuple[list[str], cells.Place]:
    """The lines that are not empty, a comment or a title, with spaces as their only separators."""
    for separator in ',;"[]':
        text = text.replace(separator, " ")
    kept: list[str] = []
    numbers, titles = [], 0
    for number, line in enumerate(lines(text), 1):
        data, mark, rest = line.partition("#")
        line = (data if mark and is_comment(mark + rest) else line).strip()
        if not line:
            continue
        if not kept and titles < _MOST_TITLE_LINES and title(line):
            titles += 1
            continue
        kept.append(line)
        numbers.append(number)
    if not kept:
        raise InputError(
            "line 1: there are no rows of data. A table needs a header such as basis,outcome,count."
        )
    return kept, lambda row: f"line {numbers[row]}"


def is_title(line: str) -> bool:
    """Words, or column names such as q0 q1 q2, as opposed to numbers with a slip among them."""
    words = line.split()
    if re.fullmatch(r"[XYZ\s]+[\d\s]+", line, re.IGNORECASE):
        return False
    if len(words) > 1 and all(word[0].isalpha() for word in words):
        return True
    return line == "sep=" or bool(re.search(r"[^\W\d_]{3}", re.sub("(?i)nan|inf|none", "", line)))


def _is_no_basis(line: str) -> bool:
    return is_title(re.sub("[XYZxyz]", "", line) or "0")


def dump(data: Counts) -> bytes:
    check_rows(data.shots)
    check_readable(2 * data.povm.width * data.shots)
    if data.povm.base > 10:
        rows = cells.outcome_strings(data.outcomes, data.povm.base)
        return "".join(f"{row}\n" * k for row, k in zip(rows, data.counts, strict=True)).encode()
    characters = np.full((len(data), 2 * data.povm.width), ord(" "), np.uint8)
    characters[:, ::2] = data.outcomes + ord("0")
    characters[:, -1] = ord("\n")
    return np.repeat(characters, data.counts, axis=0).tobytes()
