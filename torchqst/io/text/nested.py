"""The table in a nested document: a JSON file, or Python's dicts and lists.

The document is searched for blocks of rows. The keys above a block, and the plain values beside
it, become its columns. Where two places hold counts, the user chooses.
"""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError, listed
from torchqst.io.options import Options
from torchqst.io.source import check_cells, option, shown
from torchqst.io.text import words
from torchqst.io.text.documents import Pairs
from torchqst.io.text.table import Column, ColumnBuilder, Table, unnamed

_MOST_LABELS = 64
_USUAL = ("counts", "data", "results", "result", "measurements", "probabilities")
_PAIR_OF_SITES = re.compile(r"[(\[]?q?\d+([ ,_-]+q?\d+)+[)\]]?")


@dataclass
class _Block:
    columns: dict[str, list[Any]]
    #: The object and the entry in it that hold a row, where there is one.
    origin: Callable[[int], tuple[Any, int]] | None
    path: tuple[str, ...]
    labels: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def states_bases(self) -> bool:
        cells = [*self.labels.values(), *(cell for c in self.columns.values() for cell in c[:1])]
        return any(
            isinstance(c, str) and (words.is_basis(c) or words.is_projector(c)) for c in cells
        )


def pairs(node: Any) -> list[tuple[str, Any]] | None:
    """The entries of an object; None for anything else."""
    if isinstance(node, Pairs):
        return node
    return [(_cell(k), v) for k, v in node.items()] if isinstance(node, Mapping) else None


def _is_list(node: Any) -> bool:
    array = isinstance(node, np.ndarray) and node.ndim > 0
    return array or (isinstance(node, list | tuple) and not isinstance(node, Pairs))


def _is_scalar(node: Any) -> bool:
    return not (isinstance(node, list | Mapping) or _is_list(node))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if _is_list(value):
        return " ".join(str(item) if _is_scalar(item) else "[...]" for item in value)
    return "" if value is None else str(value) if _is_scalar(value) else "{...}"


def read_nested(
    root: Any, options: Options, line: Callable[[Any, int], int] | None = None
) -> Table:
    """`line` gives the line of an object's entry, where the document came from a text."""
    search = _Search(options, line)
    steps = options.key.replace("/", ".").split(".") if options.key else []
    blocks = [block for block in search.follow(root, steps, ()) if len(block)]
    if not blocks:
        there = listed([shown(key) for key, _ in (pairs(root) or [])])
        raise InputError(
            f'line 1: there are no shots: expected counts such as {{"XZY": {{"010": 37}}}}, or a '
            f"list of rows{f', but the keys are {there}' if there else ''}."
        )
    sizes = np.array(list(map(len, blocks)))
    names = dict.fromkeys(name for b in blocks for name in (*b.columns, *b.labels))
    filled = sum(len(b.columns) + len(b.labels) for b in blocks)
    check_cells(int(sizes.sum()), len(names), filled / len(blocks))
    starts = np.cumsum(sizes) - sizes

    def place(row: int) -> str:
        index = int(np.searchsorted(starts, row, "right")) - 1
        block, row = blocks[index], row - int(starts[index])
        node, entry = block.origin(row) if block.origin else (None, row)
        return search.place(node, entry, block.path)

    notes = [f"under {shown(options.key)}"] if options.key else []
    columns = {name: _column(name, blocks, sizes) for name in names}
    return Table(columns, place, notes=[*notes, *dict.fromkeys(search.notes)][:4])


def _column(name: str, blocks: list[_Block], sizes: np.ndarray) -> Column:
    # Single shots may stand beside counts.
    absent = "1" if name == "count" else ""
    if not any(name in block.columns for block in blocks):
        labels = Column.of(_cell(block.labels.get(name, absent)) for block in blocks)
        return Column(labels.values, np.repeat(labels.codes, sizes))
    builder = ColumnBuilder()
    builder.extend(
        itertools.chain.from_iterable(
            map(_cell, block.columns[name])
            if name in block.columns
            else [_cell(block.labels.get(name, absent))] * len(block)
            for block in blocks
        )
    )
    return builder.finish()


class _Search:
    def __init__(self, options: Options, line: Callable[[Any, int], int] | None) -> None:
        self._line, self.notes = line, list[str]()
        self._qiskit = options.qiskit or options.reverse is not None
        self._own = {str(name) for names in options.columns.values() for name in names}

    def place(self, node: Any, entry: int, path: tuple[str, ...]) -> str:
        on_line = self._line is not None and isinstance(node, Pairs)
        where = f"line {self._line(node, entry)}" if self._line and on_line else f"entry {entry}"
        return where + (f", under {shown('.'.join(path))}" if path else "")

    def follow(self, node: Any, steps: list[str], path: tuple[str, ...]) -> list[_Block]:
        """The blocks at the end of the user's key, in which * stands for every entry."""
        if not steps:
            return self.blocks(node, path, None, chosen=True)
        items = pairs(node) or ([(str(i), v) for i, v in enumerate(node)] if _is_list(node) else [])
        if steps[0] == "*":
            found = []
            for key, value in items:
                if not _is_scalar(value):
                    found += _label(self.follow(value, steps[1:], (*path, key)), {"key": key})
            return _label(found, _labels(pairs(node) or []))
        # A key may itself hold points: 0.5us.
        for length in range(len(steps), 0, -1):
            for key, value in items:
                if key.replace("/", ".") == ".".join(steps[:length]):
                    found = self.follow(value, steps[length:], (*path, key))
                    return _label(found, _labels(pairs(node) or []))
        there = listed([shown(key) for key, _ in items], 12) or "none"
        raise InputError(f"data.key names {shown(steps[0])}, but the keys there are: {there}.")

    def blocks(
        self, node: Any, path: tuple[str, ...], basis: str | None, chosen: bool = False
    ) -> list[_Block]:
        """`basis` is the one that holds here. A `chosen` place is known to hold the data."""
        if len(path) > limits.MAX_NESTING:
            raise InputError(f"line 1: it is nested too deeply, over {limits.MAX_NESTING} levels.")
        if (items := pairs(node)) is not None:
            return self._object(node, items, path, basis, chosen) if items else []
        if _is_list(node) and len(node):
            return self._list(node, path, basis, chosen)
        return []

    def _known(self, name: str) -> bool:
        return name in self._own or words.is_known(name)

    def _object(
        self,
        node: Any,
        items: list[tuple[str, Any]],
        path: tuple[str, ...],
        basis: str | None,
        chosen: bool,
    ) -> list[_Block]:
        keys, values = [key.strip() for key, _ in items], [value for _, value in items]
        inner = [key for key, value in items if not _is_scalar(value)]
        if basis is None and inner and any(map(words.is_basis, inner)):
            if 2 * sum(map(words.is_basis, inner)) >= len(inner):
                return self._by_basis(node, items, path)
        if 2 * len(inner) < len(items) or (basis and words.mostly(words.is_outcome, keys)):
            plain = basis is not None and chosen and not any(map(self._known, keys[:9]))
            if words.mostly(words.is_outcome, keys) or (plain and not inner):
                self._check_numbers(node, items, path, "count")
                if basis is not None and not self._qiskit:
                    self._refuse_registers(node, items, path)
                return [_Block({"outcome": keys, "count": values}, lambda row: (node, row), path)]
            if basis is None and words.mostly(words.is_basis, keys):
                if chosen or any(len(key) > 1 or key.isupper() for key in keys):
                    return [self._expectations(node, items, path)]
        if (table := self._columns(items, path)) is not None:
            return _label(table, _labels([(k, v) for k, v in items if _is_scalar(v)]))
        return self._wrapper(items, path, basis)

    def _check_numbers(
        self, node: Any, items: list[tuple[str, Any]], path: tuple[str, ...], noun: str
    ) -> None:
        for entry, (key, value) in enumerate(items):
            if type(value) is not int and (
                value is None or isinstance(value, bool) or not _is_scalar(value)
            ):
                found = json.dumps(value) if _is_scalar(value) else "a list or an object"
                raise InputError(
                    f"{self.place(node, entry, path)}: the {noun} of {shown(key)} must be a "
                    f"number, not {found}."
                )

    def _refuse_registers(
        self, node: Any, items: list[tuple[str, Any]], path: tuple[str, ...]
    ) -> None:
        """Bits with spaces between them are what Qiskit writes for several registers."""
        if "-" in "".join(key for key, _ in items):
            return
        for entry, key in enumerate(node if isinstance(node, Mapping) else dict(items)):
            if isinstance(key, str) and " " in key.strip() and not key.strip("01 "):
                raise InputError(
                    f"{self.place(node, entry, path)}: outcome {shown(key)} has spaces, as "
                    f"Qiskit's keys do. If clbit 0 is rightmost, pass {option('format', 'qiskit')}; "
                    "if site 0 is leftmost, remove the spaces."
                )

    def _expectations(
        self, node: Any, items: list[tuple[str, Any]], path: tuple[str, ...]
    ) -> _Block:
        entries = [
            entry for entry, (key, _) in enumerate(items) if not words.suggests(key, "shots")
        ]
        self._check_numbers(node, items, path, "expectation value")
        columns = {
            "basis": [items[entry][0] for entry in entries],
            "expectation": [items[entry][1] for entry in entries],
        }
        shots = {key: value for key, value in items if words.suggests(key, "shots")}
        return _Block(columns, lambda row: (node, entries[row]), path, shots)

    def _by_basis(
        self, node: Any, items: list[tuple[str, Any]], path: tuple[str, ...]
    ) -> list[_Block]:
        found, others = [], []
        for entry, (key, value) in enumerate(items):
            # Another word is a note. Anything else may be a basis with a slip, and must be read.
            if not words.is_basis(key) and re.search(r"[^\W\d_XYZxyz]{2}|^[a-w]$", key):
                others.append((key, value))
                if not _is_scalar(value):
                    self.notes.append(f"passed over {shown(key)}")
                continue
            blocks = self.blocks(value, (*path, key), key, chosen=True)
            if not blocks and (fields := _labels(pairs(value) or [])):
                blocks = [_Block({k: [v] for k, v in fields.items()}, None, (*path, key))]
            if not blocks and (_is_scalar(value) or len(value)):
                raise InputError(
                    f"{self.place(node, entry, path)}: {shown(key)} must hold an object of "
                    f"outcomes and their counts, not {shown(_cell(value))}."
                )
            found += _label(blocks, {"basis": key})
        return _label(found, _labels(others))

    def _columns(self, items: list[tuple[str, Any]], path: tuple[str, ...]) -> list[_Block] | None:
        """A table stored by its columns, as pandas and others do."""
        entries = dict(items)
        names, rows = entries.get("columns"), entries.get("data")
        if _is_list(names) and _is_list(rows) and all(_is_list(row) for row in rows):  # type: ignore[union-attr]
            names = list(map(_cell, names))  # type: ignore[arg-type]
            block = _rows(rows, names, (*path, "data"))
            if _is_list(entries.get("index")) and len(entries["index"]) == len(block):
                block.columns.setdefault("index", entries["index"])
            return [block]
        columns, indices = {}, set()
        for key, value in items:
            if (cells := pairs(value)) and all(index.isdigit() for index, _ in cells):
                columns[key] = [cell for _, cell in cells]
                indices.add(tuple(index for index, _ in cells))
            elif _is_list(value) and len(value):
                columns[key] = list(value)
        data = [key for key in columns if self._known(key) and not words.suggests(key, "sites")]
        outcomes = any(words.suggests(key, "outcome") for key in data)
        # The basis of one setting may be a list too: ["X", "Z"].
        data = [
            key
            for key in data
            if not _is_letters(columns[key])
            or (outcomes and len(columns[key]) > 9)
            or len({len(columns[k]) for k in data}) == 1
        ]
        if len(data) < 2 and not (
            data and len(indices) == 1 and len(columns) > 1 and data != ["counts"]
        ):
            return None
        size = len(columns[data[0]])
        if any(len(columns[key]) != size for key in data) or len(indices) > 1:
            if not any(_is_list(entries[key]) and words.suggests(key, "basis") for key in data):
                return None
            raise InputError(
                f"entry 0: the lists {listed(list(map(shown, data)))} differ in length, so they "
                "are not the columns of one table."
            )
        columns = {key: cells for key, cells in columns.items() if len(cells) == size}
        records = [
            Pairs(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        if _is_flat(records[0]):
            return [_Block(columns, None, path)]
        line, self._line = self._line, None
        found = self._list(records, path, None, True)
        self._line = line
        return found

    def _wrapper(
        self, items: list[tuple[str, Any]], path: tuple[str, ...], basis: str | None
    ) -> list[_Block]:
        """An object with the data in one of its entries, and what describes them in the others."""
        labels = _labels(items)
        for key, value in labels.items():
            if words.is_basis(_cell(value)) and (
                words.suggests(key, "basis") or len(_cell(value)) > 1
            ):
                basis = basis or _cell(value)
        found, errors = [], []
        for key, value in items:
            if not _is_scalar(value) and key not in labels:
                try:
                    blocks = self.blocks(
                        value, (*path, key), basis, self._known(key) and basis is not None
                    )
                except InputError as error:
                    # Metadata may look like damaged counts. Under a name for counts, they are.
                    if key.lower() in _USUAL or words.role_of(key) or "too deeply" in str(error):
                        raise
                    errors.append(error)
                    continue
                if blocks:
                    found.append((key, blocks))
        with_bases = [entry for entry in found if entry[1][0].states_bases()]
        if errors and not with_bases and not any(key.lower() in _USUAL for key, _ in found):
            raise errors[0]
        if errors and not any(key.lower() in _USUAL for key, _ in found):
            raise errors[0]
        found = with_bases or found
        if len(found) > 1 and with_bases and all(_PAIR_OF_SITES.fullmatch(key) for key, _ in found):
            return _label([b for key, some in found for b in _label(some, {"qubits": key})], labels)
        if len(found) > 1:
            usual = [entry for entry in found if entry[0].lower() == "counts"]
            if len(usual) != 1:
                raise InputError(
                    f"it holds counts in several places: {listed([shown(k) for k, _ in found])}. "
                    f"Choose one, as in {option('key', '.'.join([*path, found[0][0]]))}, or take "
                    f"all with 'data.key={'.'.join([*path, '*'])}' and data.by=key."
                )
            self.notes += [
                f"passed over {shown(key)}" for key, _ in found if key.lower() != "counts"
            ]
            found = usual
        return _label(found[0][1], labels) if found else []

    def _list(
        self, node: Any, path: tuple[str, ...], basis: str | None, chosen: bool
    ) -> list[_Block]:
        name = path[-1] if path else ""
        if pairs(node[-1]) is not None:
            if _is_flat(pairs(node[-1]) or []) and (found := self._records(node, path, chosen)):
                return found
            found, empty = [], []
            for index, item in enumerate(node):
                blocks = self.blocks(item, (*path, str(index)), basis, chosen)
                found += _label(blocks, {"entry": index})
                empty += [] if blocks else [index]
            if found and empty:
                self.notes.append(f"no counts in entry {listed(list(map(str, empty)), 3)}")
            return found
        shots = words.suggests(name, "outcome") or name in ("shots", "measurements")
        if basis is not None and (chosen or shots):
            size = 2 ** min(len(words.basis_letters(basis)), 62)
            numbers = _is_scalar(node[0]) and not isinstance(node[0], str)
            if numbers and len(node) == size and not shots:
                width = size.bit_length() - 1
                outcomes = [f"{index:0{width}b}" for index in range(size)]
                self.notes.append("counts in the order 0…0, 0…1, …")
                return [_Block({"outcome": outcomes, "count": list(node)}, None, path)]
            if _is_list(node[0]) and len(node[0]) == 2 and isinstance(node[0][0], str):
                if not isinstance(node[0][1], str):
                    return [_rows(node, ["outcome", "count"], path)]
            return [_Block({"outcome": list(node)}, None, path)]
        if _is_list(node[0]) and any(words.is_basis(_cell(cell)) for cell in node[0][:9]):
            if chosen or name in _USUAL:
                return [_rows(node, list(map(unnamed, range(len(node[0])))), path)]
        if shots or (chosen and isinstance(node[0], str)):
            return [_Block({"outcome": list(node)}, None, path)]
        return []

    def _records(self, node: Any, path: tuple[str, ...], chosen: bool) -> list[_Block]:
        """A list of objects that are one row each."""
        last = dict(pairs(node[-1]) or [])
        if words.mostly(words.is_outcome, list(last)) and not any(map(self._known, last)):
            return []
        known = {
            key for key, value in last.items() if self._known(key) or words.is_basis(_cell(value))
        }
        if len(known) < 2 - chosen or words.mostly(words.is_basis, list(last)):
            return []
        # JSON Lines may start with a line of metadata.
        first = pairs(node[0])
        skip = int(
            first is not None
            and not known & {k for k, _ in first if not words.suggests(k, "shots")}
        )
        rows = [dict(pairs(item) or []) for item in node[skip:]]
        names = dict.fromkeys(itertools.chain.from_iterable(rows))
        check_cells(len(rows), len(names), sum(map(len, rows)) / max(len(rows), 1))
        columns = {name: [row.get(name) for row in rows] for name in names}
        return [_Block(columns, lambda row: (node[row + skip], 0), path)] if rows else []


def _is_letters(value: Any) -> bool:
    return _is_list(value) and all(isinstance(v, str) and v.upper() in tuple("XYZI") for v in value)


def _is_flat(items: list[tuple[str, Any]]) -> bool:
    """Whether an object is one row: its lists, if any, have one entry a site."""
    for key, value in items:
        if (inner := pairs(value)) is not None:
            keys = [name for name, _ in inner]
            if words.is_known(key) or words.mostly(words.is_outcome, keys) or key in _USUAL:
                return False
            if any(map(words.is_basis, [key, *keys])) or not all(_is_scalar(v) for _, v in inner):
                return False
        elif _is_list(value) and not _is_letters(value) and not words.suggests(key, "sites"):
            single = words.plain(key) in ("outcome", "bits", "result", "state", "bitstring")
            if not single or not all(_is_scalar(v) and words.is_one_site(str(v)) for v in value):
                return False
    return True


def _labels(items: list[tuple[str, Any]]) -> dict[str, Any]:
    """The entries that describe their neighbours, those of a metadata object included."""
    labels = {}
    for key, value in items:
        if _is_scalar(value) or (
            _is_list(value) and len(value) and (_is_letters(value) or words.suggests(key, "sites"))
        ):
            labels[key] = value
        elif key.lower() in ("metadata", "meta", "params", "parameters", "header"):
            labels |= {k: v for k, v in pairs(value) or [] if _is_scalar(v) and k not in labels}
    ordered = sorted(labels, key=lambda key: not words.is_known(key))
    return {key: labels[key] for key in ordered[:_MOST_LABELS]}


def _label(blocks: list[_Block], labels: dict[str, Any]) -> list[_Block]:
    """What stands nearer to the rows prevails."""
    for block in blocks:
        taken = {words.role_of(name) for name in (*block.columns, *block.labels)} if labels else ()
        for key, value in labels.items():
            if key == "entry" and key in block.labels:
                block.labels[key] = f"{value}.{block.labels[key]}"
            elif key not in block.columns and (words.role_of(key) or key) not in taken:
                block.labels.setdefault(key, value)
    return blocks


def _rows(rows: Any, names: list[str], path: tuple[str, ...]) -> _Block:
    for index, row in enumerate(rows):
        if not _is_list(row) or len(row) != len(names):
            raise InputError(
                f"entry {index}: it is no list of {len(names)} cells, as the first is."
            )
    if not names or len(set(names)) < len(names):
        raise InputError(f"entry 0: the columns need distinct names, not {shown(names)}.")
    return _Block({name: [row[j] for row in rows] for j, name in enumerate(names)}, None, path)
