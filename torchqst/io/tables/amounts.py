"""Counts, from a column of counts, of probabilities or of expectation values."""

import re
from dataclasses import dataclass

import numpy as np

from torchqst.errors import InputError, Notice
from torchqst.io.options import Options
from torchqst.io.source import option, shown
from torchqst.io.tables.layout import Layout
from torchqst.io.text import cells

_DECIMAL = re.compile(r"[+-]?(?=\.?\d)\d*\.?(\d*)(?:[eE]([+-]?\d{1,3}))?", re.ASCII)


@dataclass(frozen=True)
class Amounts:
    counts: np.ndarray | None
    notes: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()


def real_numbers(layout: Layout, role: str) -> tuple[np.ndarray, float]:
    """A role's numbers (rows,), and how far printing may have moved them."""
    column, values, finest = layout.roles[role], [], 0
    for index, cell in enumerate(column.values):
        text = cell.replace("−", "-").replace(",", ".").removesuffix("%").strip()
        # A complex type often holds a real expectation value.
        text = re.sub(r"^\((.*?)[+-]0j\)$", r"\1", text)
        if not (found := _DECIMAL.fullmatch(text)) or not np.isfinite(float(text)):
            place = column.places(layout.table.place)(index)
            raise InputError(f"{place}: {role} {shown(cell)} is not a number.")
        shift = 2 * (cell.endswith("%") or (layout.percent and role == "probability"))
        values.append(float(text) / 10**shift)
        finest = max(finest, len(found[1]) - int(found[2] or 0) + shift)
    return np.array(values)[column.codes], 0.5 * 10.0 ** -min(finest, 15)


def read_counts(layout: Layout, setting: np.ndarray, options: Options) -> Amounts:
    """The shots of each row; None where each is one."""
    role = "probability" if "probability" in layout.roles else "count"
    if role == "probability" or (role in layout.roles and _are_fractions(layout, options)):
        return _from_probabilities(layout, role, setting, options)
    counts = _whole(layout, role) if role in layout.roles else None
    if options.shots is not None:
        totals = np.bincount(setting, counts)
        if (totals[totals > 0] != options.shots).any():
            raise InputError(
                f"data.shots is {options.shots:,}, but it holds counts already, "
                f"{int(totals[(totals > 0) & (totals != options.shots)][0]):,} of them in one "
                "setting. That key is for probabilities and expectation values; leave it out."
            )
    return Amounts(counts, () if role in layout.roles else ("one shot a row",))


def _whole(layout: Layout, role: str) -> np.ndarray:
    column, table = layout.roles[role], layout.table
    place = column.places(table.place)
    return cells.parse_counts(column.values, place, decimal_point=table.decimal_point)[column.codes]


def _are_fractions(layout: Layout, options: Options) -> bool:
    """Whether a column of counts holds nothing above 1, and is more than zeros and ones."""
    try:
        values, _ = real_numbers(layout, "count")
    except InputError:
        return False
    between = ((values != 0) & (values != 1)).any()
    return bool(values.max() <= 1.001 and values.min() > -1 and (between or options.shots))


def shots_of(layout: Layout, options: Options, what: str) -> np.ndarray:
    """The shots behind each row's number."""
    if "shots" not in layout.roles:
        if options.shots is None:
            raise InputError(
                f"{layout.table.place(0)}: it holds {what}, which do not say how many shots they "
                f"rest on. Give the shots of each setting, as in {option('shots', 1000)}."
            )
        return np.full(len(layout.table), options.shots)
    shots = _whole(layout, "shots")
    wrong = (shots == 0) if options.shots is None else (shots != options.shots)
    if wrong.any():
        row = int(wrong.argmax())
        rule = (
            "they must be above 0" if options.shots is None else f"data.shots is {options.shots:,}"
        )
        raise InputError(f"{layout.table.place(row)}: the shots are {shots[row]:,}, but {rule}.")
    return shots


def _from_probabilities(
    layout: Layout, role: str, setting: np.ndarray, options: Options
) -> Amounts:
    values, rounding = real_numbers(layout, role)
    place = layout.table.place
    if (odd := (values < -1e-12) | (values > 1 + 1e-9)).any():
        row = int(odd.argmax())
        raise InputError(
            f"{place(row)}: probability {shown(layout.roles[role][row])} is not between 0 and 1. "
            "If these are mitigated quasi-probabilities, give the raw counts, and the calibration "
            "as readout.path. If they are percentages, write the % sign."
        )
    # The rows of k experiments add up to k.
    totals, rows = np.bincount(setting, values), np.bincount(setting)
    experiments = np.maximum(totals.round(), 1)
    slack = np.minimum(rows * rounding, 0.05 * experiments) + 1e-5
    if (odd := (abs(totals - experiments) > slack)[setting]).any():
        row = int(odd.argmax())
        raise InputError(
            f"{place(row)}: the probabilities of this setting add up to "
            f"{totals[setting[row]]:.6g}, not to 1. Every outcome that was seen needs its row."
        )
    shots = shots_of(layout, options, "probabilities")
    exact = values.clip(0) * shots
    note = f"probabilities times {_span(shots)} shots"
    return Amounts(exact.round().astype(np.int64), (note,), doubts(exact, shots, rounding))


def doubts(exact: np.ndarray, shots: np.ndarray, rounding: float) -> tuple[Notice, ...]:
    """Whether the numbers `exact` can be counts, of which the frequencies were printed."""
    off = abs(exact - exact.round())
    if (off > shots * (rounding + 1e-7) + 1e-6).any():
        finding = (
            f"The values are not the frequencies of {_span(shots)} shots: times the shots, they "
            f"miss whole numbers by up to {off.max():.2g}. They may be exact, fitted or mitigated, "
            "or the shots may be wrong. Their noise is unknown, so the intervals are left open. "
            "Give the raw counts, and any calibration as readout.path."
        )
    elif rounding * np.sqrt(shots.max()) > 0.25 and len(np.unique(exact)) > 3:
        finding = (
            f"The values are printed to ±{rounding:.2g}, which is coarse beside the noise of "
            f"{_span(shots)} shots, so the intervals are left open. Give more digits, or counts."
        )
    else:
        return ()
    return (Notice("not_raw_counts", finding),)


def _span(shots: np.ndarray) -> str:
    low, high = int(shots.min()), int(shots.max())
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def read_expectations(layout: Layout, options: Options) -> Amounts:
    """The counts (rows, 2) of the eigenvalues +1 and -1."""
    values, rounding = real_numbers(layout, "expectation")
    if (odd := abs(values) > 1 + 1e-9).any():
        row = int(odd.argmax())
        raise InputError(
            f"{layout.table.place(row)}: {shown(layout.roles['expectation'][row])} is not between "
            "-1 and 1, as a Pauli string's expectation value is. Give the raw values, with no "
            "mitigation. Counts need a column of outcomes."
        )
    values = values.clip(-1, 1)
    if "error" in layout.roles and "shots" not in layout.roles and options.shots is None:
        errors, _ = real_numbers(layout, "error")
        known = (errors > 1e-7) & (abs(values) < 1)
        if not known.any() or (errors < 0).any():
            raise InputError(f"its errors give no number of shots. Pass {option('shots', 1000)}.")
        # A value of ±1 has no scatter to tell its shots by; it gets the fewest of any other.
        found = ((1 - values[known] ** 2) / errors[known] ** 2).round().clip(1)
        shots = np.full(len(values), int(found.min()))
        shots[known] = found
        note, notices = f"expectation values with the errors of {_span(shots)} shots", False
    else:
        shots = shots_of(layout, options, "expectation values")
        note, notices = f"expectation values of {_span(shots)} shots each", True
    exact = shots * (1 + values) / 2
    plus = exact.round().astype(np.int64)
    found_doubts = doubts(exact, shots, rounding / 2) if notices else ()
    return Amounts(np.stack([plus, shots - plus], 1), (note, "taken as independent"), found_doubts)
