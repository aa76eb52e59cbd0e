"""The nodes of a document, and the blocks of rows that are found among them."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from torchqst.errors import InputError
from torchqst.io.nested.documents import Pairs
from torchqst.io.source import check_cells, shown
from torchqst.io.text import words
from torchqst.io.text.table import Column, ColumnBuilder, Table

Items: TypeAlias = list[tuple[str, Any]]
#: The keys that lead to a node.
Path: TypeAlias = tuple[str, ...]

_MOST_LABELS = 64
_METADATA = ("metadata", "meta", "params", "parameters", "header")
_OF_ONE_ROW = ("outcome", "count", "probability", "expectation")


def pairs(node: Any) -> Items | None:
    """The entries of an object; None for anything else."""
    if isinstance(node, Pairs):
        return node
    return [(cell(k), v) for k, v in node.items()] if isinstance(node, Mapping) else None


def is_list(node: Any) -> bool:
    array = isinstance(node, np.ndarray) and node.ndim > 0
    return array or (isinstance(node, list | tuple) and not isinstance(node, Pairs))


def is_scalar(node: Any) -> bool:
    return type(node) in (int, str) or not (isinstance(node, list | Mapping) or is_list(node))


def is_letters(node: Any) -> bool:
    """Whether it is one basis as a list: ["X", "Z"]."""
    return is_list(node) and all(isinstance(v, str) and v.upper() in tuple("XYZI") for v in node)


def cell(value: Any) -> str:
    """A value as a table would hold it. A list has one entry a site."""
    if isinstance(value, str):
        return value.strip()
    if is_scalar(value):
        return "" if value is None else str(value)
    if is_list(value):
        return " ".join(str(item) if is_scalar(item) else "[...]" for item in value)
    return "{...}"


@dataclass
class Block:
    columns: dict[str, list[Any]]
    path: Path
    #: The object and the entry in it that hold a row, where there is one.
    origin: Callable[[int], tuple[Any, int]] | None = None
    #: Columns that have one value for the whole block.
    labels: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_rows(cls, rows: Any, names: list[str], path: Path) -> "Block":
        if not names or len(set(names)) < len(names):
            raise InputError(f"entry 0: the columns need distinct names, not {shown(names)}.")
        for index, row in enumerate(rows):
            if not is_list(row) or len(row) != len(names):
                raise InputError(f"entry {index}: expected a list of {len(names)} cells.")
        return cls({name: [row[j] for row in rows] for j, name in enumerate(names)}, path)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def states_bases(self) -> bool:
        first = [*self.labels.values(), *(v for some in self.columns.values() for v in some[:1])]
        return any(words.is_basis(text) or words.is_projector(text) for text in map(cell, first))


def labels_of(items: Items) -> dict[str, Any]:
    """The entries that describe their neighbours, those of a metadata object included."""
    labels = {}
    for key, value in items:
        listed = is_list(value) and len(value) and is_scalar(value[0])
        if is_scalar(value) or (listed and (is_letters(value) or words.suggests(key, "sites"))):
            labels[key] = value
        elif key.lower() in _METADATA:
            inner = [(k, v) for k, v in pairs(value) or [] if k.lower() not in _METADATA]
            labels = labels_of(inner) | labels
    ordered = sorted(labels, key=lambda key: not words.is_known(key))
    return {key: labels[key] for key in ordered[:_MOST_LABELS]}


def label(blocks: list[Block], labels: dict[str, Any]) -> list[Block]:
    """Give the blocks these labels. What stands nearer to the rows prevails."""
    roles = {key: words.role_of(key) for key in labels}
    for block in blocks:
        taken = {words.role_of(name) or name for name in (*block.columns, *block.labels)}
        for key, value in labels.items():
            if key == "entry" and key in block.labels:
                block.labels[key] = f"{value}/{block.labels[key]}"
            elif (roles[key] or key) not in taken and roles[key] not in _OF_ONE_ROW:
                block.labels[key] = value
    return blocks


def as_table(
    blocks: list[Block], place: Callable[[Any, int, Path], str], notes: list[str]
) -> Table:
    """`place` says where an entry of an object stands."""
    sizes = np.array(list(map(len, blocks)))
    starts = np.cumsum(sizes) - sizes
    names = dict.fromkeys(name for block in blocks for name in (*block.columns, *block.labels))
    filled = sum(len(block.columns) + len(block.labels) for block in blocks) / len(blocks)
    check_cells(int(sizes.sum()), len(names), filled)

    def of_row(row: int) -> str:
        index = int(np.searchsorted(starts, row, "right")) - 1
        block, row = blocks[index], row - int(starts[index])
        node, entry = block.origin(row) if block.origin else (None, row)
        return place(node, entry, block.path)

    return Table({name: _column(name, blocks, sizes) for name in names}, of_row, notes=notes)


def _column(name: str, blocks: list[Block], sizes: np.ndarray) -> Column:
    def constant(block: Block) -> str:
        # A list of single shots may stand beside counts.
        shots = name == "count" and list(block.columns) == ["outcome"]
        return cell(block.labels.get(name, "1" if shots else ""))

    if not any(name in block.columns for block in blocks):
        labels = Column.of(map(constant, blocks))
        return Column(labels.values, np.repeat(labels.codes, sizes))
    builder = ColumnBuilder()
    builder.extend(
        itertools.chain.from_iterable(
            map(cell, b.columns[name]) if name in b.columns else [constant(b)] * len(b)
            for b in blocks
        )
    )
    return builder.finish()
