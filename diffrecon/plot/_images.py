"""Images, volumes and sinograms."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import Grid, edges_of, timing_windows
from diffrecon.plot._figure import Figure, panels
from diffrecon.plot._text import set_title
from diffrecon.scans import Image, in_hounsfield, placement_of

Shown = Array | Image
Named = Mapping[str, Shown] | Sequence[Shown] | Shown

_SIDE, _TITLE, _BAR = 2.5, 0.35, 0.8  # inches: an image's width, and the room for its title and for the colour bar
_PROPORTIONS = (0.4, 1.5)  # of a panel's height to its width; beyond these, the image shrinks instead
_SOFT_TISSUE, _OPACITY = (-160, 240), 0.6  # a radiologist's window in HU; and of colours that let it show


def picture(name: str, image: Shown, ndim: int = 2) -> NDArray[Any]:
    """A real array with ``ndim`` axes. Of any axes before those, the middle is taken."""
    data = as_tensor(name, image.data if isinstance(image, Image) else image).numpy(force=True)
    if data.ndim < ndim:
        raise ValueError(f"{name} must have at least {ndim} axes, got shape {data.shape}")
    data = data[tuple(size // 2 for size in data.shape[:-ndim])]
    return np.abs(data) if np.iscomplexobj(data) else data


def named(items: Named) -> list[tuple[str, NDArray[Any]]]:
    pairs = (
        items.items()
        if isinstance(items, Mapping)
        else (("", x) for x in (items if isinstance(items, Sequence) else [items]))
    )
    if not (result := [(name, picture(name or "each image", x)) for name, x in pairs]):
        raise ValueError("images must hold at least one image, got none")
    return result


def images(
    images: Named,
    grid: Grid | None = None,
    *,
    window: tuple[float, float] | None = None,
    columns: int = 6,
    cmap: str = "gray",
) -> Figure:
    """Images side by side, on one grey scale. A volume shows its middle slice, and a complex image its magnitude.

    Args:
        images: One array or ``dr.Image``, a list, or a dictionary by title.
        grid: For pixels that are not square.
        window: The values of black and white. By default the first image's range.
        columns: The most images in a row.
        cmap: A matplotlib colour map.

    Example:
        >>> figure = dr.plot.images({"truth": torch.eye(8), "result": torch.eye(8) / 2})
    """
    items, grid = named(images), grid or (images.grid if isinstance(images, Image) else None)
    low, high = window or (np.nanmin(items[0][1]), np.nanmax(items[0][1]))
    columns = min(_checks.integer("columns", columns), len(items))
    aspect = grid.spacing[-2] / grid.spacing[-1] if grid else 1
    tallest = aspect * max(data.shape[0] / data.shape[1] for _, data in items)
    height = _SIDE * float(np.clip(tallest, *_PROPORTIONS)) + _TITLE
    figure, axes = panels(math.ceil(len(items) / columns), columns, _SIDE + _BAR / columns, height)
    for panel in axes:
        panel.set_axis_off()
    for panel, (name, data) in zip(axes, items):
        shown = panel.imshow(data, cmap=cmap, vmin=low, vmax=high, aspect=aspect)
        set_title(panel, name)
    figure.colorbar(shown, ax=axes, shrink=0.8, pad=0.01)
    return figure


def sinogram(y: Array, geometry: Any = None) -> Figure:
    """A sinogram, with views running down.

    With its geometry the angles are in degrees, and a panel shows its middle row.

    Example:
        >>> figure = dr.plot.sinogram(torch.rand(30, 20), dr.ParallelBeam(30, 20))
    """
    y, label, first, last = as_tensor("y", y), "view", 0.0, None
    if geometry is not None:
        _checks.trailing_shape("y", y, geometry.shape)
        timed = timing_windows(geometry) is not None
        y = y.sum(-1) if timed else y
        if len(geometry.shape) - timed == 3:
            y = y[..., y.shape[-2] // 2, :]
        steps = torch.as_tensor(getattr(geometry, "angles", ())).detach().reshape(-1).diff()
        if len(steps) and steps.allclose(steps[0], atol=1e-4) and steps[0] != 0:
            label, (first, last) = "angle (°)", torch.as_tensor(geometry.angles).detach()[[0, -1]].rad2deg().tolist()
    data = picture("y", y)
    figure, (axes,) = panels(1, 1, 5, 4)
    extent = None if last is None else (-0.5, data.shape[1] - 0.5, last, first)
    figure.colorbar(axes.imshow(data, cmap="gray", aspect="auto", extent=extent))
    axes.set(xlabel="bin", ylabel=label)
    return figure


def slices(
    volume: Array,
    grid: Grid | None = None,
    at: Sequence[int] | None = None,
    *,
    window: tuple[float, float] | None = None,
    cmap: str = "gray",
) -> Figure:
    """Three orthogonal slices through the voxel ``at = (slice, row, column)``, by default the middle, with axes in mm.

    Example:
        >>> figure = dr.plot.slices(torch.rand(6, 8, 8), dr.Grid((6, 8, 8), spacing=(3, 2, 2)))
    """
    data = picture("volume", volume, 3)
    low, high = window or (np.nanmin(data), np.nanmax(data))
    figure, axes = panels(1, 3, 3.6)
    shown = _draw_cuts(axes, data, grid or Grid(data.shape), at, cmap=cmap, vmin=low, vmax=high)
    figure.colorbar(shown, ax=axes, shrink=0.8)
    return figure


def overlay(
    image: Image,
    anatomy: Image,
    at: Sequence[int] | None = None,
    *,
    window: tuple[float, float] | None = None,
    cmap: str = "inferno",
) -> Figure:
    """Three orthogonal slices of an image in colour, over a CT or an MR volume, matched by their places in the patient.

    Args:
        image: Such as an activity.
        anatomy: A CT is shown in the window for soft tissue.
        at: The anatomy's voxel ``(slice, row, column)``. By default, where the image is largest.
        window: The values at the ends of the colours. By default from zero to the largest.
        cmap: A matplotlib colour map.

    Example:
        >>> grid = dr.Grid((6, 8, 8), spacing=3)
        >>> figure = dr.plot.overlay(dr.Image(torch.rand(6, 8, 8), grid), dr.Image(torch.rand(6, 8, 8), grid))
    """
    if not (isinstance(image, Image) and isinstance(anatomy, Image)):
        raise TypeError("overlay takes two of dr.Image, which know their places; read them with dr.load_image")
    grey = picture("anatomy", anatomy, 3)
    colour = picture("image", _placed(image).resample(_placed(anatomy)), 3)
    at = at or [int(n) for n in np.unravel_index(np.nanargmax(colour), colour.shape)]
    black, white = _SOFT_TISSUE if in_hounsfield(anatomy) else (np.nanmin(grey), np.nanmax(grey))
    low, high = window or (0, np.nanmax(colour))
    figure, axes = panels(1, 3, 4.0, 3.4)
    _draw_cuts(axes, grey, anatomy.grid, at, cmap="gray", vmin=black, vmax=white)
    shown = _draw_cuts(axes, colour, anatomy.grid, at, cmap=cmap, vmin=low, vmax=high, alpha=_OPACITY)
    set_title(figure.colorbar(shown, ax=axes, shrink=0.8).ax, image.unit or "")
    return figure


def _placed(image: Image) -> Image:
    return Image(image.data.detach().cpu(), image.grid, affine=placement_of(image))


def _draw_cuts(axes: Any, data: NDArray[Any], grid: Grid, at: Sequence[int] | None, **style: Any) -> Any:
    x, y, z = edges_of(grid)
    k, i, j = (
        _checks.integer("each index in at", n, 0, size - 1)
        for n, size in zip(at or np.array(data.shape) // 2, data.shape)
    )
    cuts = (data[k], x, y, "xy"), (data[::-1, i], x, z, "xz"), (data[::-1, ::-1, j], y, z, "yz")
    for panel, (cut, width, height, names) in zip(axes, cuts):
        shown = panel.imshow(cut, extent=(*width, *height), **style)
        panel.set(xlabel=f"{names[0]} (mm)", ylabel=f"{names[1]} (mm)")
    return shown
