"""Figures that need neither pyplot nor a display."""

import io
from typing import Any

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def panels(rows: int, columns: int, width: float = 3.2, height: float = 3.2) -> tuple[Figure, Any]:
    """A figure and its axes, as a flat array."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()
