"""Figures that need neither pyplot nor a display."""

import io
from typing import Any

import matplotlib.figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

_MARGIN = 0.08  # inches; matplotlib's own lets a title touch the edge


class Figure(matplotlib.figure.Figure):
    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def blank(width: float, height: float) -> Figure:
    """In inches."""
    layout = ConstrainedLayoutEngine(h_pad=_MARGIN, w_pad=_MARGIN / 2, compress=True)
    return Figure(figsize=(width, height), layout=layout)


def panels(rows: int, columns: int, width: float = 3.2, height: float = 3.2) -> tuple[Figure, Any]:
    """A figure and its axes, as a flat array."""
    figure = blank(width * columns, height * rows)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()
