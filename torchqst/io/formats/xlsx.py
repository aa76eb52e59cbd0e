"""Excel workbooks."""

import io
import re
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from torchqst import limits
from torchqst.errors import InputError, listed
from torchqst.io.arrays import is_npz
from torchqst.io.formats.registry import Source, register_format
from torchqst.io.source import damaged, option, shown
from torchqst.io.symbols import words
from torchqst.io.table import Column, Table
from torchqst.io.tables import header

_AS_CSV = "Save the spreadsheet as CSV."


@register_format
class Workbook:
    name = "xlsx"

    def recognises(self, source: Source) -> bool:
        return is_npz(source.head) and b"xl/workbook.xml" in source.content

    def read(self, source: Source) -> Table:
        source.refuse("bases")
        with damaged("the workbook", _AS_CSV):
            sheets = _sheets(source.content, (said := source.options).key)
        tops = {name: cells[: header.MOST_TITLE_LINES].tolist() for name, cells in sheets.items()}
        found = {name: h for name, top in tops.items() if (h := header.find_header(top, said))}
        found = found or {name: header.first_line(tops[name], said) for name in list(tops)[:1]}
        if not (names := listed(list(map(shown, found)))):
            raise InputError("the workbook is empty.")
        one = option("key", next(iter(found)))
        if len(found) > 1 and not all(map(words.is_basis, found)) and said.key != "*":
            raise InputError(
                f"it has counts on several sheets: {names}. Choose one, as in {one}, or take all "
                "with 'data.key=*' and data.by=sheet."
            )
        parts = []
        for name, top in found.items():
            rows = sheets[name][top.skipped :]
            lines = np.arange(len(rows)) + top.skipped + 1
            columns = list(map(Column.of, rows.T[: len(top.names)]))
            table = header.as_table(top, columns, lines, decimal_point=True)
            sheet = {"sheet": Column.constant(name, len(table))} if len(found) > 1 else {}
            parts.append(table.with_columns(table.columns | sheet, f"sheet {names}"))
        if any(list(part.columns) != list(parts[0].columns) for part in parts):
            raise InputError(f"its sheets differ in their columns. Choose one: {one}.")
        return Table.concatenate(parts, [f"sheet {shown(name)}" for name in found])


def _checked_xml(content: bytes) -> bytes:
    """All parts. A sheet is read as a rectangle, however few of its cells are filled."""
    with zipfile.ZipFile(io.BytesIO(content)) as package:
        if sum(member.file_size for member in package.infolist()) > limits.MAX_WORKBOOK_BYTES:
            raise InputError(
                f"it unpacks to more than {limits.MAX_WORKBOOK_BYTES:,} bytes, the limit. {_AS_CSV}"
            )
        parts = [package.read(member).replace(b"\0", b"") for member in package.infolist()]
    cells = 0
    for part in filter(re.compile(rb"sheetData").search, parts):
        rows = max(map(int, re.findall(rb'(?:row r="|Cell ref="\w+:[A-Z]+)(\d+)', part)), default=1)
        rows = max(rows, part.count(b"<row"))
        letters = set(re.findall(rb'(?:c r="|Cell ref="\w+:)([A-Z]+)', part))
        widths = (sum((c - 64) * 26**k for k, c in enumerate(name[::-1])) for name in letters)
        cells += max(rows * max(widths, default=1), part.count(b"<c"), limits.LEAST_SHEET_CELLS)
    if cells > limits.MAX_WORKBOOK_CELLS:
        raise InputError(f"it is above the limit of {limits.MAX_WORKBOOK_CELLS:,} cells. {_AS_CSV}")
    # Entities could make a small part expand without limit. Excel writes none.
    if b"<!DOCTYPE" in (xml := b"".join(parts)):
        raise InputError("the workbook declares XML entities, which are not read.")
    return xml


def _sheets(content: bytes, key: str | None) -> dict[str, np.ndarray]:
    """The cells of each sheet that has any, as text."""
    xml = _checked_xml(content)

    def read(**keys: bool) -> tuple[dict[str, np.ndarray], Any]:
        file = pd.ExcelFile(io.BytesIO(content), engine="openpyxl", engine_kwargs=keys)
        if key not in (None, "*", *file.sheet_names):
            there = listed(list(map(shown, file.sheet_names)), 12)
            raise InputError(f"data.key names {shown(key)}, but the sheets are: {there}.")
        names = None if key in (None, "*") else [key]
        frames = pd.read_excel(file, names, header=None, dtype=object, na_filter=False)
        return {
            name: frame.map(_text).to_numpy(object) for name, frame in frames.items()
        }, file.book

    has_merges = b"mergeCell " in xml
    sheets, book = read(read_only=not has_merges)
    # A program that writes a formula stores no value, or 0, and asks Excel to compute it.
    unknown = ["", "0"] if b'fullCalcOnLoad="1"' in xml else [""]
    for name, cells in (read(data_only=False)[0] if re.search(rb"<f[ >]", xml) else {}).items():
        stored = np.full(cells.shape, "", object)
        stored[: sheets[name].shape[0], : sheets[name].shape[1]] = sheets[name]
        sheets[name] = np.where(np.isin(stored, unknown), cells, stored)
    for name, cells in sheets.items():
        # pandas merges the equal cells of an index.
        for area in book[name].merged_cells.ranges if has_merges else ():
            merged = cells[area.min_row - 1 : area.max_row, area.min_col - 1 : area.min_col]
            merged[1:] = merged[:1]
    return {name: cells for name, cells in sheets.items() if cells.size}


def _text(cell: Any) -> str:
    """pandas makes NaN of an error."""
    return "#N/A" if cell != cell else str(cell)
