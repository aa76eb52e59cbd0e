"""Counts as JSON, JSON Lines or a printed dict: {"XZY": {"010": 37}}, wherever it is nested."""

import json
from typing import Any

from torchqst.io.formats.registry import Source, register_format
from torchqst.io.nested.documents import Document
from torchqst.io.nested.documents import is_json as is_json
from torchqst.io.nested.documents import load as load
from torchqst.io.nested.search import read_nested
from torchqst.io.record import is_pauli
from torchqst.io.text import cells
from torchqst.io.text.table import Table
from torchqst.measurement import Counts


@register_format
class JSON:
    name = "json"
    priority = -1

    def recognises(self, source: Source) -> bool:
        return source.suffix in (".json", ".jsonl", ".ndjson") or is_json(source.text)

    def read(self, source: Source) -> Table:
        source.refuse("bases")
        document = Document(source.text)
        return read_nested(document.root, source.options, document.line)


def dump(data: Counts) -> bytes:
    rows = zip(
        cells.outcome_strings(data.outcomes, data.povm.base), data.counts.tolist(), strict=True
    )
    document: dict[str, Any] = {}
    if (local := data.povm.local) is not None and is_pauli(data.povm):
        bases = cells.basis_strings(local.choices)
        for setting, (outcome, count) in zip(data.setting.tolist(), rows, strict=True):
            # A list of settings may name a basis twice.
            group = document.setdefault(bases[setting], {})
            group[outcome] = group.get(outcome, 0) + count
    else:
        document = dict(rows)
    return (json.dumps(document, indent=1) + "\n").encode()
