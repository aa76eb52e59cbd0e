"""A figure as a picture for a page."""

import io

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_DOTS_AN_INCH = 140


def to_png(figure: Figure) -> bytes:
    """The same bytes as from `savefig`, which draws a figure with a layout twice."""
    picture = io.BytesIO()
    figure.set_dpi(_DOTS_AN_INCH)
    FigureCanvasAgg(figure).print_png(picture, metadata={"Software": None})
    return picture.getvalue()
