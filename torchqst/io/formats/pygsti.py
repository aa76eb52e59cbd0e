"""pyGSTi's data sets, with a Pauli basis in the place of each circuit."""

import re

from torchqst.errors import InputError
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.text import delimited
from torchqst.io.text.table import Table

_COLUMNS = re.compile(r"^## *Columns *=(.*)", re.MULTILINE | re.IGNORECASE)
_SEARCHED_CHARACTERS = 2**20


@register_format
class PyGSTi:
    name = "pygsti"

    def recognises(self, source: Source) -> bool:
        return _COLUMNS.search(source.text, 0, _SEARCHED_CHARACTERS) is not None

    def read(self, source: Source) -> Table:
        source.refuse("bases", "key")
        found = _COLUMNS.search(source.text)
        if found is None:
            raise InputError("line 1: expected a line such as '## Columns = 0 count, 1 count'.")
        line = source.text.count("\n", 0, found.start()) + 1
        names = ["basis", *filter(None, map(str.strip, found[1].split(",")))]
        return delimited.read_table(source.text, source.options, delimited.Header(line, " ", names))
