"""Tubes in 3D."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from diffrecon.geometry import Grid, edges_of
from diffrecon.objects import Tube
from diffrecon.plot._figure import Figure, blank


def draw_tubes(axes: Any, tubes: Iterable[Tube], grid: Grid, truth: Iterable[Tube]) -> None:
    turn = np.linspace(0, 2 * np.pi, 20)
    for k, tube in enumerate(tubes):
        (x, y, z), radius = tube.center.numpy().T[..., None], tube.radius.numpy()[:, None]
        axes.plot_surface(x + radius * np.cos(turn), y + radius * np.sin(turn), z + 0 * turn, color=f"C{k}", alpha=0.6)
    for tube in truth:
        axes.plot(*tube.center.numpy().T, "k", linewidth=1, zorder=10)
    for name, edges in zip("xyz", edges_of(grid)):
        axes.set(**{f"{name}lim": edges, f"{name}label": f"{name} (mm)"})
    axes.yaxis.labelpad = 10  # clear of the ticks' numbers
    axes.set_box_aspect(grid.extent[::-1], zoom=0.78)


def tubes(tubes: Iterable[Tube], grid: Grid, truth: Iterable[Tube] = ()) -> Figure:
    """Tubes as surfaces, with the centre lines of the ``truth`` in black.

    Example:
        >>> figure = dr.plot.tubes(dr.objects.simulate(grid := dr.Grid((20, 64, 64)), seed=0), grid)
    """
    figure = blank(5, 5)
    draw_tubes(figure.add_subplot(projection="3d"), tubes, grid, truth)
    return figure
