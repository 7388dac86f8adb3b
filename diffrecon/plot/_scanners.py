"""Drawings of scanners."""

from typing import Any

import torch
from matplotlib.collections import LineCollection
from matplotlib.patches import Rectangle

from diffrecon.geometry import (
    OWN_KINDS,
    DetectorArray,
    Grid,
    ListMode,
    ParallelBeam,
    PETScanner,
    SPECTCamera,
    checked_rays,
    corner_radius,
    detector_places,
    edges_of,
    live_tubes,
    segment_of,
    traits_of,
)
from diffrecon.plot._figure import Figure, panels


def scanner(geometry: Any, grid: Grid | None = None, view: int = 0) -> Figure:
    """The scanner seen along z, with some rays of one view and the grid's outline.

    One whose rays run about along z, as in tomosynthesis, is seen along y instead.

    Example:
        >>> dr.plot.scanner(dr.PETScanner(64, radius=100), dr.Grid((64, 64), 2.0)).savefig("ring.png")
    """
    geometry = geometry.scanner if isinstance(geometry, ListMode) else geometry
    figure, (axes,) = panels(1, 1, 5, 5)
    upward = 2 if _looks_along_z(geometry) else 1
    if isinstance(geometry, DetectorArray):
        axes.plot(*geometry.positions.detach().cpu()[:, :2].T, "s", ms=2, label="detectors")
    else:
        _draw_view(axes, geometry, grid, view, upward)
    if grid is not None:
        (left, right), (bottom, top) = edges_of(grid)[0], edges_of(grid)[upward]
        axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, label="grid"))
    axes.set(aspect="equal", xlabel="x (mm)", ylabel=f"{'xyz'[upward]} (mm)", title=type(geometry).__name__)
    figure.legend(loc="outside lower center", ncols=4, fontsize="small")
    return figure


def _looks_along_z(geometry: Any) -> bool:
    if type(geometry).__name__ not in OWN_KINDS or hasattr(geometry, "source_to_detector"):
        return False
    return bool(checked_rays(geometry)[1][..., 2:].square().mean() > 0.5)


def _draw_view(axes: Any, geometry: Any, grid: Grid | None, view: int, upward: int) -> None:
    points, directions = torch.broadcast_tensors(*(t.detach()[..., [0, upward]] for t in checked_rays(geometry)))
    if points.ndim == 4:
        points, directions = (t[:, t.shape[1] // 2] for t in (points, directions))
    directions = torch.nn.functional.normalize(directions, dim=-1)
    starts, ends = points[view], points[view]
    if isinstance(geometry, PETScanner):
        places = detector_places(geometry, torch.arange(geometry.detectors))
        axes.plot(*places[[d for d in range(len(places)) if d not in geometry.gaps]].T, "s", ms=3, label="detectors")
        axes.annotate("0", places[0].tolist(), xytext=(4, 4), textcoords="offset points")
        starts, ends = (places[d[view][live_tubes(geometry)[view]]] for d in geometry.detector_pairs())
    elif isinstance(geometry, (ParallelBeam, SPECTCamera)):
        radius = getattr(geometry, "radius", points.norm(dim=-1).amax(1) * 1.2)
        starts, ends = (points[view] + sign * radius[view] * directions[view] for sign in (-1, 1))
        axes.plot(*(radius[:, None] * directions[:, 0]).T, ".", ms=3, label="the detector's path")
    elif not hasattr(geometry, "source_to_detector"):  # only the lines are known
        reach = float(points.norm(dim=-1).max()) + (0 if grid is None else corner_radius(grid))
        starts, ends = (points[view] + sign * reach * directions[view] for sign in (-1, 1))
    else:
        middle = directions[view].mean(0)
        reach = geometry.source_to_detector * middle.norm() / (directions[view] @ middle)[:, None]
        ends = starts + directions[view] * (reach if getattr(geometry, "detector", "") != "curved" else reach.min())
        axes.plot(*points[:, 0].T, ".", ms=3, label="the source's path")
    if traits_of(geometry).axis or isinstance(geometry, SPECTCamera):
        axes.plot(*ends.T, lw=3, color="C3", label="detector")
    rays = torch.stack([starts, ends], 1)[:: max(1, len(starts) // 32)]
    axes.add_collection(LineCollection(list(rays.numpy()), colors="C1", linewidths=0.5, label=f"view {view}"))


def michelogram(scanner: PETScanner) -> Figure:
    """A dot for each pair of rings, coloured by segment. Lines join the pairs that share a plane.

    Example:
        >>> dr.plot.michelogram(dr.PETScanner(64, 100, rings=16, span=3, max_ring_difference=7)).savefig("planes.png")
    """
    figure, (axes,) = panels(1, 1, 5, 5)
    table = scanner.michelogram()
    pairs = (table >= 0).nonzero()
    difference = pairs.diff()[:, 0]
    segment = segment_of(scanner, difference)
    axes.add_collection(
        LineCollection([(table == p).nonzero().numpy() for p in range(int(table.max()) + 1)], colors="0.4")
    )
    axes.scatter(*pairs.T, c=segment % 10, cmap="tab10", vmin=0, vmax=10, s=min(40, 9000 / scanner.rings**2), zorder=2)
    title = f"span {scanner.span}, maximum ring difference {scanner.max_ring_difference}"
    title = title if scanner.segments is None else f"segments up to the ring differences {scanner.segments}"
    axes.set(aspect="equal", xlabel="first ring", ylabel="second ring", title=title)
    return figure
