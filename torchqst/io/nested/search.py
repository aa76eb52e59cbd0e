"""The table in a nested document: a JSON file, or Python's dicts and lists.

The document is searched for blocks of rows. The keys above a block, and the plain values beside
it, become its columns. Where two places hold counts, the user chooses.
"""

import itertools
import json
import re
from collections.abc import Callable, Mapping
from typing import Any

from torchqst import limits
from torchqst.errors import InputError, listed
from torchqst.io.nested.blocks import (
    Block,
    Items,
    Path,
    as_table,
    cell,
    is_letters,
    is_list,
    is_scalar,
    label,
    labels_of,
    pairs,
)
from torchqst.io.options import Options
from torchqst.io.source import check_cells, option, shown
from torchqst.io.text import words
from torchqst.io.text.table import Table, unnamed

_USUAL = ("counts", "data", "results", "result", "measurements", "probabilities")
_ONE_OUTCOME = ("outcome", "bits", "result", "state", "bitstring")
_PAIR_OF_SITES = re.compile(r"[(\[]?q?\d+([ ,_-]+q?\d+)+[)\]]?")
# Beside bases, a word is a note. Anything else may be a basis with a slip, and must be read.
_WORD = re.compile(r"[^\W\d_XYZIxyz]{2}|^[a-w]$|^_")


class _TooDeep(InputError):
    pass


def read_nested(
    root: Any, options: Options, line: Callable[[Any, int], int] | None = None
) -> Table:
    """`line` gives the line of an object's entry, where the document came from a text."""
    search = _Search(options, line)
    steps = options.key.replace("/", ".").split(".") if options.key else []
    if len(steps) > limits.MAX_NESTING:
        raise InputError(f"data.key has more than {limits.MAX_NESTING} levels.")
    blocks = [block for block in search.follow(root, steps, ()) if len(block)]
    if not blocks:
        there = listed([shown(key) for key, _ in pairs(root) or []])
        raise InputError(
            f'{search.place(root, 0, ())}: there are no shots. Expected counts such as {{"XZY": '
            f'{{"010": 37}}}}, or a list of rows{f", but the keys are {there}" if there else ""}.'
        )
    notes = [f"under {shown(options.key)}"] if options.key else []
    return as_table(blocks, search.place, [*notes, *dict.fromkeys(search.notes)][:4])


class _Search:
    def __init__(self, options: Options, line: Callable[[Any, int], int] | None) -> None:
        self.notes: list[str] = []
        self._line = line
        self._order_stated = options.qiskit or options.reverse is not None
        self._own = {str(name) for names in options.columns.values() for name in names}

    def place(self, node: Any, entry: int, path: Path) -> str:
        line = self._line and node is not None and self._line(node, entry)
        under = f", under {shown('.'.join(path))}" if path else ""
        return (f"line {line}" if line else f"entry {entry}") + under

    def follow(self, node: Any, steps: list[str], path: Path) -> list[Block]:
        """The blocks at the end of the user's key, in which * stands for every entry."""
        if not steps:
            return self._blocks(node, path, None, chosen=True)
        items = pairs(node) or ([(str(i), v) for i, v in enumerate(node)] if is_list(node) else [])
        labels = labels_of(pairs(node) or [])
        if steps[0] == "*":
            found = [
                block
                for key, value in items
                if not is_scalar(value) and key not in labels
                for block in label(self.follow(value, steps[1:], (*path, key)), {"key": key})
            ]
            return label(found, labels)
        # A key may itself hold points: 0.5us.
        for length in range(len(steps), 0, -1):
            for key, value in items:
                if key.replace("/", ".") == ".".join(steps[:length]):
                    return label(self.follow(value, steps[length:], (*path, key)), labels)
        there = listed([shown(key) for key, _ in items], 12) or "none"
        raise InputError(f"data.key names {shown(steps[0])}, but the keys there are: {there}.")

    def _blocks(self, node: Any, path: Path, basis: str | None, chosen: bool) -> list[Block]:
        """`basis` is the one that holds here. A `chosen` place is known to hold the data."""
        if len(path) > limits.MAX_NESTING:
            raise _TooDeep(f"line 1: it is nested too deeply, over {limits.MAX_NESTING} levels.")
        if items := pairs(node):
            return self._object(node, items, path, basis, chosen)
        return self._list(node, path, basis, chosen) if is_list(node) and len(node) else []

    def _known(self, name: str) -> bool:
        return name in self._own or words.is_known(name)

    def _object(
        self, node: Any, items: Items, path: Path, basis: str | None, chosen: bool
    ) -> list[Block]:
        keys = [key.strip() for key, _ in items]
        inner = [key for key, value in items if not is_scalar(value)]
        if basis is None and any(map(words.is_basis, inner)):
            wordless = [key for key in inner if not _WORD.search(key)]
            if len(inner) == 1 or len(wordless) > 1 or any(key.isupper() for key in wordless):
                return self._by_basis(node, items, path)
        flat = 2 * len(inner) < len(items)
        if (flat or basis) and words.mostly(words.is_outcome, keys):
            return [self._counts(node, items, path, basis)]
        if basis and chosen and not inner and not any(map(self._known, keys[:9])):
            return [self._counts(node, items, path, basis)]
        named = chosen or any(len(key) > 1 or key.isupper() for key in keys[:9])
        if flat and named and basis is None and words.mostly(words.is_basis, keys):
            return [self._expectations(node, items, path)]
        table = self._split_table(items, path) or self._parallel_lists(items, path)
        if table:
            return label(table, labels_of([(k, v) for k, v in items if is_scalar(v)]))
        return self._wrapper(items, path, basis)

    def _check_numbers(self, node: Any, items: Items, path: Path, noun: str) -> None:
        for entry, (key, value) in enumerate(items):
            if value is None or isinstance(value, bool) or not is_scalar(value):
                found = json.dumps(value) if is_scalar(value) else "a list or an object"
                raise InputError(
                    f"{self.place(node, entry, path)}: the {noun} of {shown(key)} must be a "
                    f"number, not {found}."
                )

    def _counts(self, node: Any, items: Items, path: Path, basis: str | None) -> Block:
        """{"010": 37}"""
        self._check_numbers(node, items, path, "count")
        keys = [key.strip() for key, _ in items]
        joined = "".join(keys)
        # Bits with spaces between them are what Qiskit writes for several registers.
        if basis and " " in joined and "0" in joined and not self._order_stated:
            for entry, key in enumerate(node if isinstance(node, Mapping) else keys):
                if isinstance(key, str) and " " in key and not key.strip("01 "):
                    raise InputError(
                        f"{self.place(node, entry, path)}: outcome {shown(key)} has spaces, as "
                        f"Qiskit's keys do. If clbit 0 is rightmost, pass "
                        f"{option('format', 'qiskit')}; if site 0 is leftmost, remove the spaces."
                    )
        counts = [value for _, value in items]
        return Block({"outcome": keys, "count": counts}, path, lambda row: (node, row))

    def _expectations(self, node: Any, items: Items, path: Path) -> Block:
        """{"XIZ": -0.4}"""
        self._check_numbers(node, items, path, "expectation value")
        rows = [entry for entry, (key, _) in enumerate(items) if not _WORD.search(key)]
        columns = {"basis": [items[i][0] for i in rows], "expectation": [items[i][1] for i in rows]}
        block = Block(columns, path, lambda row: (node, rows[row]))
        return label([block], labels_of([item for item in items if _WORD.search(item[0])]))[0]

    def _by_basis(self, node: Any, items: Items, path: Path) -> list[Block]:
        """{"XZY": ...}"""
        found, others = [], []
        for entry, (key, value) in enumerate(items):
            if not words.is_basis(key) and _WORD.search(key):
                others.append((key, value))
                self.notes += [] if is_scalar(value) else [f"passed over {shown(key)}"]
                continue
            blocks = self._blocks(value, (*path, key), key, chosen=True)
            if not blocks and (fields := labels_of(pairs(value) or [])):
                row = {name: [field] for name, field in fields.items()}
                blocks = [Block(row, (*path, key), lambda _, at=entry: (node, at))]  # type: ignore[misc]
            if not blocks and (is_scalar(value) or len(value)):
                raise InputError(
                    f"{self.place(node, entry, path)}: {shown(key)} must hold an object of "
                    f"outcomes and their counts, not {shown(cell(value))}."
                )
            found += label(blocks, {"basis": key})
        return label(found, labels_of(others))

    def _split_table(self, items: Items, path: Path) -> list[Block]:
        """{"columns": [...], "data": [[...], ...]}, as pandas writes with orient="split"."""
        entries = dict(items)
        names, rows, index = (entries.get(key, 0) for key in ("columns", "data", "index"))
        if not (is_list(names) and is_list(rows)):
            return []
        block = Block.of_rows(rows, list(map(cell, names)), (*path, "data"))
        if is_list(index) and len(index) == len(block):
            block.columns.setdefault("index", index)
        return [block]

    def _parallel_lists(self, items: Items, path: Path) -> list[Block]:
        """{"basis": [...], "counts": [...]}, or pandas' {"basis": {"0": ...}, ...}."""
        columns, indices = {}, set()
        for key, value in items:
            if (cells := pairs(value)) and all(index.isdigit() for index, _ in cells):
                columns[key] = [one for _, one in cells]
                indices.add(tuple(index for index, _ in cells))
            elif is_list(value) and len(value):
                columns[key] = list(value)
        bases = [k for k, v in columns.items() if words.mostly(words.is_basis, [*map(cell, v[:9])])]
        data = [
            k for k in columns if k in bases or (self._known(k) and not words.suggests(k, "sites"))
        ]
        sizes = {len(columns[key]) for key in data}
        # Letters beside lists of another length are the basis of one setting: ["X", "Z"].
        if len(sizes) > 1:
            data = [key for key in data if not is_letters(columns[key])]
            sizes = {len(columns[key]) for key in data}
        indexed = len(indices) == 1 and len(columns) > 1 and bases
        if len(indices) > 1 or not (len(data) > 1 or indexed):
            return []
        if len(sizes) != 1:
            if not set(bases) & set(data) or any(pairs(v) for _, v in items):
                return []
            raise InputError(
                f"entry 0: the lists {listed(list(map(shown, data)))} differ in length, so they "
                "are not the columns of one table."
            )
        columns = {key: cells for key, cells in columns.items() if len(cells) in sizes}
        if _is_flat([(key, cells[-1]) for key, cells in columns.items()], plural=True):
            return [Block(columns, path)]
        if not bases:
            return []
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return self._entries(rows, path, None, chosen=True)

    def _wrapper(self, items: Items, path: Path, basis: str | None) -> list[Block]:
        """An object with the data in one of its entries, and what describes them in the others."""
        labels = labels_of(items)
        for key, value in labels.items():
            named = words.suggests(key, "basis") or len(cell(value)) > 1
            if named and words.is_basis(cell(value)):
                basis = basis or cell(value)
        found: dict[str, list[Block]] = {}
        errors = []
        for key, value in items:
            if is_scalar(value) or key in labels:
                continue
            try:
                if blocks := self._blocks(
                    value, (*path, key), basis, bool(basis) and self._known(key)
                ):
                    found.setdefault(key, []).extend(blocks)
            except InputError as error:
                if key.lower() in _USUAL or words.role_of(key) or isinstance(error, _TooDeep):
                    raise
                errors.append(error)
        # Metadata may look like damaged counts. That can be passed over beside a usual name only.
        if errors and not any(key.lower() in _USUAL for key in found):
            raise errors[0]
        return label(self._choose(found, path), labels)

    def _choose(self, found: dict[str, list[Block]], path: Path) -> list[Block]:
        """The blocks of the one entry that holds the counts."""
        with_bases = {key: blocks for key, blocks in found.items() if blocks[0].states_bases()}
        found = with_bases or found
        if len(found) <= 1:
            return next(iter(found.values()), [])
        if with_bases and all(map(_PAIR_OF_SITES.fullmatch, found)):
            return [block for key in found for block in label(found[key], {"qubits": key})]
        if "counts" in found:
            self.notes += [f"passed over {shown(key)}" for key in found if key != "counts"]
            return found["counts"]
        one, every = (".".join([*path, last]) for last in (next(iter(found)), "*"))
        raise InputError(
            f"it holds counts in several places: {listed(list(map(shown, found)))}. Choose one, "
            f"as in {option('key', one)}, or take all with {option('key', every, python=False)} "
            "and data.by=key."
        )

    def _list(self, node: Any, path: Path, basis: str | None, chosen: bool) -> list[Block]:
        if (last := pairs(node[-1])) is not None:
            rows = self._records(node, last, path, chosen) if _is_flat(last) else []
            return rows or self._entries(node, path, basis, chosen)
        name, first = path[-1] if path else "", node[0]
        shots = words.suggests(name, "outcome") or name in ("shots", "measurements")
        if basis is not None and (chosen or shots):
            n = len(words.basis_letters(basis))
            numbers = is_scalar(first) and not isinstance(first, str)
            if numbers and len(node) == 2 ** min(n, 62) and not shots:
                self.notes.append(words.IN_ORDER)
                outcomes = [f"{index:0{n}b}" for index in range(len(node))]
                return [Block({"outcome": outcomes, "count": list(node)}, path)]
            if is_list(first) and [isinstance(item, str) for item in first] == [True, False]:
                return [Block.of_rows(node, ["outcome", "count"], path)]
            return [Block({"outcome": list(node)}, path)]
        labelled = is_list(first) and any(words.is_basis(cell(item)) for item in first[:9])
        if labelled and not is_letters(first) and (chosen or name in _USUAL):
            return [Block.of_rows(node, list(map(unnamed, range(len(first)))), path)]
        return [Block({"outcome": list(node)}, path)] if shots or chosen else []

    def _entries(self, node: Any, path: Path, basis: str | None, chosen: bool) -> list[Block]:
        """A list of objects that each hold counts."""
        found, empty = [], []
        for index, item in enumerate(node):
            blocks = self._blocks(item, (*path, str(index)), basis, chosen)
            found += label(blocks, {"entry": index})
            empty += [] if blocks else [str(index)]
        if found and empty:
            self.notes.append(f"no counts in entry {listed(empty, 3)}")
        return found

    def _records(self, node: Any, last: Items, path: Path, chosen: bool) -> list[Block]:
        """A list of objects that are one row each."""
        keys = [key for key, _ in last]
        known = {key for key, value in last if self._known(key) or words.is_basis(cell(value))}
        if len(known) < 2 - chosen or all(words.is_basis(k) or words.is_outcome(k) for k in keys):
            return []
        # JSON Lines may start with a line of metadata.
        first = {key for key, _ in pairs(node[0]) or last if not words.suggests(key, "shots")}
        skip = int(len(node) > 1 and not known & first)
        rows = [dict(pairs(item) or []) for item in node[skip:]]
        names = dict.fromkeys(itertools.chain.from_iterable(rows))
        check_cells(len(rows), len(names), sum(map(len, rows)) / len(rows))
        columns = {name: [row.get(name) for row in rows] for name in names}
        return [Block(columns, path, lambda row: (node[row + skip], 0))]


def _is_flat(items: Items, plural: bool = False) -> bool:
    """Whether an object is one row: its lists, if any, have one entry a site.

    With `plural`, its keys name whole columns, such as "outcomes".
    """
    for key, value in items:
        if (inner := pairs(value)) is not None:
            keys = [name for name, _ in inner]
            if words.is_known(key) or key in _USUAL or words.mostly(words.is_outcome, keys):
                return False
            if any(map(words.is_basis, [key, *keys])) or not all(is_scalar(v) for _, v in inner):
                return False
        elif is_list(value) and not is_letters(value) and not words.suggests(key, "sites"):
            single = words.plain(key) in _ONE_OUTCOME or (plural and words.suggests(key, "outcome"))
            if not single or not all(is_scalar(v) and words.is_one_site(str(v)) for v in value):
                return False
    return True
