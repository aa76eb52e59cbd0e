"""A figure as a picture for a page."""

import io

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_DOTS_AN_INCH = 140


class Plot(Figure):
    """A figure that a notebook shows, although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


def to_png(figure: Figure) -> bytes:
    """The same bytes as from `savefig`, which draws a figure with a layout twice."""
    picture = io.BytesIO()
    figure.set_dpi(_DOTS_AN_INCH)
    FigureCanvasAgg(figure).print_png(picture, metadata={"Software": None})
    return picture.getvalue()
