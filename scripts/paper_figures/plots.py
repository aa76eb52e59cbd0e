"""Panels of curves, and how they are drawn."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

_COLUMNS = 3


@dataclass(frozen=True)
class Curve:
    label: str
    x: Sequence[float]
    #: (points, seeds)
    values: np.ndarray
    colour: str
    #: A Matplotlib format, such as "o--".
    style: str


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    curves: list[Curve] = field(default_factory=list)
    log_x: bool = False
    log_y: bool = False

    def rows(self) -> Iterator[list[object]]:
        for curve in self.curves:
            for x, values in zip(curve.x, curve.values, strict=True):
                summary = (values.mean(), values.min(), values.max())
                yield [self.title, curve.label, x, *(f"{value:.4g}" for value in summary)]


def draw(panels: list[Panel]) -> bytes:
    """A PNG of the means over the seeds."""
    columns = len(panels) if len(panels) <= _COLUMNS else 2
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.6 * columns, 4.4 * rows), layout="constrained")
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        for curve in panel.curves:
            means = curve.values.mean(1)
            axes.plot(curve.x, means, curve.style, color=curve.colour, label=curve.label, ms=4.5)
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
        axes.set_title(panel.title, fontsize=11)
        if panel.log_x:
            axes.set_xscale("log")
        else:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=7))
        if panel.log_y:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        else:
            axes.set_ylim(bottom=0)
        axes.grid(alpha=0.25)
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, fontsize=8, frameon=False
        )
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
