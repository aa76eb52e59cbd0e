"""Whether a column that was passed over tells different experiments apart."""

from collections.abc import Iterator, Mapping

import numpy as np

from torchqst.errors import Notice, StopNotice, listed
from torchqst.io.source import option, shown
from torchqst.io.text.labels import value_of
from torchqst.io.text.table import Column
from torchqst.measurement import POVM
from torchqst.measurement.agreement import (
    Agreement,
    agreement,
    joint_bases,
    marginal_table,
    windows,
)
from torchqst.measurement.counts import row_keys

#: The chance that the rows of one experiment are taken for those of several.
FALSE_ALARMS = 0.001
_MOST_COLUMNS = 16
_MOST_ENTRIES = 2**22


def pooled_rows(
    povm: POVM,
    setting: np.ndarray,
    outcomes: np.ndarray,
    counts: np.ndarray | None,
    columns: Mapping[str, Column],
) -> Notice | None:
    """The notice for the columns whose values go with different statistics."""
    varied = [name for name, c in columns.items() if 1 < len(c.values) <= max(len(c) // 2, 2)]
    varied = sorted(varied, key=lambda name: len(columns[name].values))[:_MOST_COLUMNS]
    if not varied:
        return None
    cell = np.unique(row_keys(povm, setting, outcomes), return_inverse=True)[1]
    failed = {}
    for name in varied:
        label = columns[name].map(lambda text: str(value_of(text))).codes
        if not _may_name_experiments(label, setting, cell, counts):
            continue
        tests = list(filter(None, _tests(povm, setting, outcomes, counts, label)))
        worst = min(tests, key=lambda test: (test.p_value, -test.chi_square), default=None)
        if worst and worst.p_value * len(tests) * len(varied) < FALSE_ALARMS:
            failed[name] = worst
    if not failed:
        return None
    name, *others = failed
    values = list(dict.fromkeys(map(value_of, columns[name].values)))
    also = f" So do those that differ in {listed(list(map(shown, others)), 3)}." if others else ""
    return StopNotice(
        "pooled_rows",
        f"Rows that differ in {shown(name)} ({listed(list(map(shown, values)), 4)}) differ in "
        f"their counts beyond shot noise: {failed[name]}.{also} They are not of one state. Keep "
        f"one with {option('where', {name: values[0]})}, or fit each apart with "
        f"{option('by', name, python=False)}. If they repeat one experiment, and you want its mean "
        f"state, say so with {option('columns', {'ignore': list(failed)})}.",
    )


def _distinct(a: np.ndarray, b: np.ndarray) -> int:
    return len(np.unique(a.astype(np.int64) * (int(b.max()) + 1) + b))


def _may_name_experiments(
    label: np.ndarray, setting: np.ndarray, cell: np.ndarray, counts: np.ndarray | None
) -> bool:
    """Not if it numbers the settings or their rows, or follows from an outcome or its count."""
    labels, settings, cells = int(label.max()) + 1, len(np.unique(setting)), int(cell.max()) + 1
    runs = _distinct(label, setting)
    if runs == settings:
        return labels < settings
    if runs == len(label) and len(label) >= 2 * settings:
        return False
    if _distinct(label, cell) > cells:
        return True
    if counts is None:
        return len(label) < 1.5 * cells
    sizes = np.unique(counts, return_inverse=True)[1]
    return bool(
        counts.sum() < 1.5 * cells and (not sizes.any() or _distinct(label, sizes) > labels)
    )


def _tests(
    povm: POVM,
    setting: np.ndarray,
    outcomes: np.ndarray,
    counts: np.ndarray | None,
    label: np.ndarray,
) -> Iterator[Agreement | None]:
    """The labels compared on whole outcomes, on their parity, and on a few adjacent sites."""
    pair = np.stack([label, setting], axis=1).astype(np.int64)
    _, first, run = np.unique(joint_bases(pair), return_index=True, return_inverse=True)
    labels, settings = pair[first].T
    if len(first) * povm.base**povm.width <= _MOST_ENTRIES:
        yield agreement(marginal_table(outcomes, counts, run, len(first), povm.base), settings)
    if povm.local is None or povm.n == 1:
        return
    yield agreement(
        marginal_table(outcomes.sum(1)[:, None] % 2, counts, run, len(first), 2), settings
    )
    for window in windows(povm.n, povm.base, len(outcomes), len(first)):
        kind = joint_bases(povm.local.choices[settings, window])
        keys = joint_bases(np.stack([labels, kind], axis=1))
        _, example, group = np.unique(keys, return_index=True, return_inverse=True)
        if len(example) * povm.base ** (window.stop - window.start) <= _MOST_ENTRIES:
            table = marginal_table(outcomes[:, window], counts, group[run], len(example), povm.base)
            yield agreement(table, kind[example])
