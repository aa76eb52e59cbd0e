"""Tables as delimited text: `basis,outcome,count`, and the other layouts of docs/formats.md."""

from torchqst.io.formats.registry import Source, register_format
from torchqst.io.record import is_pauli
from torchqst.io.text import cells, delimited
from torchqst.io.text.table import Table
from torchqst.measurement import Counts


@register_format
class CSV:
    name = "csv"
    priority = -2

    def recognises(self, source: Source) -> bool:
        options = source.options
        if options.bases is not None:
            return False
        # A CSV that lost its header must not pass for shots: its counts would become a site.
        if options.qiskit or options.columns or source.suffix in (".csv", ".tsv"):
            return True
        return delimited.find_header(source.text, options) is not None

    def read(self, source: Source) -> Table:
        source.refuse("bases", "key")
        return delimited.read_table(source.text, source.options)


def dump(data: Counts) -> bytes:
    columns = {
        "outcome": cells.outcome_strings(data.outcomes, data.povm.base),
        "count": list(map(str, data.counts.tolist())),
    }
    if (local := data.povm.local) is not None and is_pauli(data.povm):
        bases = cells.basis_strings(local.choices)
        columns = {"basis": [bases[setting] for setting in data.setting.tolist()], **columns}
    rows = map(",".join, zip(*columns.values(), strict=True))
    return "\n".join([",".join(columns), *rows, ""]).encode()
