"""The nodes of a document, and the blocks of rows that are found among them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from torchqst.io.schema import AMOUNTS
from torchqst.io.source import check_cells, shown
from torchqst.io.symbols import words
from torchqst.io.table import Column, Table
from torchqst.io.tables.documents import Pairs, pairs

Items: TypeAlias = list[tuple[str, Any]]
#: The keys that lead to a node.
Path: TypeAlias = tuple[str, ...]

_MOST_LABELS = 64
_METADATA = ("metadata", "meta", "params", "parameters", "header")
_ONE_OUTCOME = ("outcome", "bits", "result", "state", "bitstring")


def entries(node: Any) -> Items:
    return [(cell(key), value) for key, value in pairs(node) or []]


def is_list(node: Any) -> bool:
    array = isinstance(node, np.ndarray) and node.ndim > 0
    return array or (isinstance(node, list | tuple) and not isinstance(node, Pairs))


def is_scalar(node: Any) -> bool:
    return type(node) in (int, str) or not (isinstance(node, list | Mapping) or is_list(node))


def is_letters(node: Any) -> bool:
    """Whether it is one basis or projector as a list: ["X", "Z"]."""
    return is_list(node) and all(isinstance(v, str) and len(v) == 1 and v.isalpha() for v in node)


def cell(value: Any) -> str:
    """A value as a table would hold it. A list has one entry a site."""
    if isinstance(value, str):
        return value.strip()
    if is_scalar(value):
        return "" if value is None else str(value)
    if is_list(value):
        return " ".join(str(item) if is_scalar(item) else "[...]" for item in value)
    return "{...}"


def is_flat(items: Items, plural: bool = False) -> bool:
    """Whether an object is one row, and has no outcomes of a setting within it.

    With `plural`, its keys name whole columns, such as "outcomes".
    """
    if any(is_letters(value) and words.is_projector(cell(value)) for _, value in items):
        return not any(pairs(value) and words.is_known(key) for key, value in items)
    for key, value in items:
        if (inner := pairs(value)) is not None:
            keys = [cell(name) for name, _ in inner]
            if words.is_known(key) or key == "data" or words.mostly(words.is_outcome, keys):
                return False
            if any(map(words.is_basis, [key, *keys])) or not all(is_scalar(v) for _, v in inner):
                return False
        elif is_list(value) and not is_letters(value) and not words.suggests(key, "sites"):
            single = words.plain(key) in _ONE_OUTCOME or (plural and words.suggests(key, "outcome"))
            is_outcome = single and all(is_scalar(v) and words.is_one_site(str(v)) for v in value)
            if not is_outcome and not (len(value) == 1 and words.role_of(key) == "count"):
                return False
    return True


@dataclass
class Block:
    columns: dict[str, list[Any]]
    path: Path
    #: The key or the index under which each row stands; by default its own index.
    keys: Sequence[Any] = ()
    #: Columns that have one value for the whole block.
    labels: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_records(cls, records: Any, skipped: int, path: Path) -> "Block":
        """A list of counts, one a detector, becomes as many columns."""
        rows = [dict(pairs(record) or []) for record in records[skipped:]]
        names = dict.fromkeys(itertools.chain.from_iterable(rows))
        check_cells(len(rows), len(names), sum(map(len, rows)) / len(rows))
        columns = {str(name): [row.get(name) for row in rows] for name in names}
        for name, cells in list(columns.items()):
            sizes = {len(some) if is_list(some) else 0 for some in cells[:99]}
            if min(sizes) > 1 and words.role_of(name) == "count":
                lists = (some if is_list(some) else [some] for some in columns.pop(name))
                spread = enumerate(itertools.zip_longest(*lists))
                columns |= {f"{name}_{index}": list(some) for index, some in spread}
        return cls(columns, path, range(skipped, len(records)))

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def keys_and_basis(self) -> tuple[Any, ...]:
        return list(self.keys), len(self), self.labels.get("basis")

    def states_bases(self) -> bool:
        first = [*self.labels.values(), *(v for some in self.columns.values() for v in some[:1])]
        return any(words.is_basis(text) or words.is_projector(text) for text in map(cell, first))

    def cells(self, name: str) -> list[Any]:
        # A list of single shots may stand beside counts.
        gap = "1" if name == "count" and list(self.columns) == ["outcome"] else ""
        return self.columns.get(name) or [cell(self.labels.get(name, gap))] * len(self)


def labels_of(items: Items) -> dict[str, Any]:
    """The entries that describe their neighbours, those of a metadata object included."""
    labels = {}
    for key, value in items:
        listed = is_list(value) and len(value) and is_scalar(value[0])
        if is_scalar(value) or (listed and (is_letters(value) or words.suggests(key, "sites"))):
            labels[key] = value
        elif key.lower() in _METADATA:
            inner = [(k, v) for k, v in entries(value) if k.lower() not in _METADATA]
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
            elif (roles[key] or key) not in taken and roles[key] not in ("outcome", *AMOUNTS):
                block.labels[key] = value
    return blocks


def as_table(blocks: list[Block], notes: list[str]) -> Table:
    starts = np.cumsum([0, *map(len, blocks)])
    names = dict.fromkeys(name for block in blocks for name in (*block.columns, *block.labels))
    filled = sum(len(block.columns) + len(block.labels) for block in blocks) / len(blocks)
    check_cells(int(starts[-1]), len(names), filled)

    def place(row: int) -> str:
        index = int(np.searchsorted(starts, row, "right")) - 1
        block, row = blocks[index], row - int(starts[index])
        under = f", under {shown('.'.join(block.path))}" if block.path else ""
        return f"entry {shown(block.keys[row] if block.keys else row)}{under}"

    columns = {name: Column.of(cell(v) for b in blocks for v in b.cells(name)) for name in names}
    return Table(columns, place, notes=notes)
