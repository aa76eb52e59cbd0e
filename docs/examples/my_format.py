"""A lab's own file format, in one file outside the package. Its files look like this:

    IONLOG 1
    basis XZY
    dbd 37
    dbb 12

An ion is dark (d, outcome 0) or bright (b, outcome 1). With this file's folder in PYTHONPATH:

    torchqst data.path=run.ionlog data.format=my_format.IonLog

In Python, `import my_format` is enough for `torchqst.read_measurements("run.ionlog")`.
"""

from torchqst import InputError
from torchqst.io import Source, Table, register_format


@register_format
class IonLog:
    name = "ionlog"

    def recognises(self, source: Source) -> bool:
        return source.head.startswith(b"IONLOG")

    def read(self, source: Source) -> Table:
        columns: dict[str, list[str]] = {"basis": [], "outcome": [], "count": []}
        basis, lines = "", []
        for number, line in enumerate(source.text.splitlines()[1:], 2):
            match line.split():
                case ["basis", letters]:
                    basis = letters
                case [ions, count]:
                    columns["basis"].append(basis)
                    columns["outcome"].append(ions.replace("d", "0").replace("b", "1"))
                    columns["count"].append(count)
                    lines.append(number)
                case [_, *_]:
                    raise InputError(f"line {number}: expected a basis, or ions and their count.")
        return Table(columns, place=lambda row: f"line {lines[row]}")
