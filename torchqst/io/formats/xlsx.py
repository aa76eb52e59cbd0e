"""Excel workbooks. A sheet is read as the CSV file that it would be saved as."""

import csv
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchqst import limits
from torchqst.errors import InputError, listed
from torchqst.io.arrays import is_npz
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.source import option, shown
from torchqst.io.text import delimited, words
from torchqst.io.text.table import Column, Table

_MOST_SHEETS = 1000
# Excel's own limit. An empty row costs nothing in the file, but is still listed.
_MOST_ROWS = 2**20


@register_format
class Workbook:
    name = "xlsx"

    def recognises(self, source: Source) -> bool:
        return is_npz(source.head) and b"xl/workbook.xml" in source.content

    def read(self, source: Source) -> Table:
        source.refuse("bases")
        options = source.options
        sheets = _sheets(source.content, options.key)
        tables = [name for name, text in sheets.items() if delimited.find_header(text, options)]
        tables = tables or list(sheets)[:1]
        if not tables:
            raise InputError("the workbook is empty.")
        by_basis = all(map(words.is_basis, tables))
        if len(tables) > 1 and not by_basis and options.key != "*":
            raise InputError(
                f"it has counts on several sheets: {listed(list(map(shown, tables)))}. Choose "
                f"one, as in {option('key', tables[0])}, or take all with 'data.key=*' and "
                "data.by=sheet."
            )
        parts = []
        for name in tables:
            table = delimited.read_table(sheets[name], options)
            if len(tables) > 1:
                table = table.with_columns(
                    {"sheet": Column.constant(name, len(table))} | table.columns
                )
            parts.append(table)
        if any(list(part.columns) != list(parts[0].columns) for part in parts):
            raise InputError(
                f"its sheets differ in their columns. Choose one: {option('key', tables[0])}."
            )
        whole = Table.concatenate(parts, [f"sheet {shown(name)}" for name in tables])
        return whole.with_columns(whole.columns, f"sheet {listed(list(map(shown, tables)), 3)}")


@contextmanager
def _damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    # openpyxl lets through whatever its parsers raise.
    except (Exception, zlib.error) as error:
        raise InputError(
            f"the workbook is damaged ({shown(str(error))}). Save the spreadsheet as CSV."
        ) from None


def _check_package(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as package:
        if sum(member.file_size for member in package.infolist()) > limits.MAX_WORKBOOK_BYTES:
            raise InputError(
                f"the workbook unpacks to more than the limit of {limits.MAX_WORKBOOK_BYTES:,} "
                "bytes. Save the spreadsheet as CSV."
            )
        for member in package.infolist():
            # Entities could make a small part expand without limit. Excel writes none.
            if b"<!DOCTYPE" in package.read(member).replace(b"\0", b""):
                raise InputError("the workbook declares XML entities, which are not read.")


def _sheets(content: bytes, key: str | None) -> dict[str, str]:
    """The sheets that are not empty, as CSV."""
    import openpyxl

    with _damage():
        _check_package(content)
        book = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if len(sheets) > _MOST_SHEETS:
            raise InputError(f"{len(sheets):,} sheets are above the limit of {_MOST_SHEETS:,}.")
        if key not in (None, "*"):
            if key not in sheets:
                there = listed(list(map(shown, sheets)), 12)
                raise InputError(f"data.key names {shown(key)}, but the sheets are: {there}.")
            sheets = {key: sheets[key]}
        texts, cells, characters = {}, 0, 0
        for name, sheet in sheets.items():
            sheet.reset_dimensions()
            text = io.StringIO()
            writer = csv.writer(text, lineterminator="\n")
            for number, row in enumerate(sheet.iter_rows(values_only=True)):
                cells += len(row) + 1
                if (
                    cells > limits.MAX_WORKBOOK_CELLS
                    or number >= _MOST_ROWS
                    or characters > limits.MAX_WORKBOOK_BYTES
                ):
                    raise InputError(
                        f"the workbook is above the limit of {limits.MAX_WORKBOOK_CELLS:,} cells, "
                        f"{_MOST_ROWS:,} rows or {limits.MAX_WORKBOOK_BYTES:,} characters. Save "
                        "the spreadsheet as CSV."
                    )
                # Many cells may share one long string.
                characters += sum(len(cell) for cell in row if isinstance(cell, str))
                if characters <= limits.MAX_WORKBOOK_BYTES:
                    writer.writerow(map(_text, row))
            if text.getvalue().strip(",\n"):
                texts[name] = text.getvalue()
        if characters > limits.MAX_WORKBOOK_BYTES:
            raise InputError(
                f"its cells are above the limit of {limits.MAX_WORKBOOK_BYTES:,} characters."
            )
        return texts


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return "" if cell is None else str(cell).replace("\n", " ").replace("\r", " ")
