"""Step 2: the scan with the grid, the maps and the corrections that were asked for, on its device."""

import math
from dataclasses import replace
from typing import Any

import torch

from diffrecon import _checks
from diffrecon.geometry import Grid, events_by_frame, traits_of
from diffrecon.reconstruction._account import note
from diffrecon.reconstruction._options import Options
from diffrecon.reconstruction._side_images import with_attenuation, with_field_map
from diffrecon.scans import Scan, on_grid

BYTES = 16  # for each pixel: the image, and the three or so that a solver holds beside it


def corrected(scan: Scan, options: Options) -> Scan:
    scan = _on_asked_grid(_within_frames(scan), options)
    if options.attenuation is not None:
        scan = with_attenuation(scan, options.attenuation, options.energy)
    elif options.energy is not None:
        raise ValueError("`energy` has no effect without `attenuation`")
    if options.field_map is not None:
        scan = with_field_map(scan, options.field_map)
    return replace(scan, data=scan.data.to(options.device or scan.data.device))


def _on_asked_grid(scan: Scan, options: Options) -> Scan:
    size, pixel, grid = options.size, options.pixel_size, scan.grid
    if traits_of(scan.geometry).fourier and (size or pixel or options.image_model):
        raise ValueError("k-space sets the image's grid, so leave out `size`, `pixel_size` and `image_model`")
    if size or pixel is not None:
        pixel = _checks.positive("`pixel_size`", grid.extent[-1] / (size or 1) if pixel is None else pixel)
        size = size or max(round(grid.extent[-1] / pixel), 1)
        grid = Grid((*grid.shape[:-2], size, size), (*grid.spacing[:-2], pixel, pixel), grid.center)
    _checks.fits_memory(f"an image of shape {grid.shape}", BYTES * math.prod(grid.shape), "lower `size`")
    return scan if grid == scan.grid else on_grid(scan, grid)


def _within_frames(scan: Scan) -> Scan:
    """Without the events before, between and after its frames, whose time the frames do not count."""
    if scan.frames is None or getattr(scan.geometry, "times", None) is None or not hasattr(scan.geometry, "events"):
        return scan
    kept = torch.cat(events_by_frame(scan.geometry, scan.frames))
    if len(kept) == len(scan.geometry):
        return scan
    note(scan, f"left out {len(scan.geometry) - len(kept):,} events that lie in no frame")
    arrays = {name: getattr(scan, name) for name in ("data", "background", "weights")}
    own: Any = {
        name: a[..., kept] for name, a in arrays.items() if a is not None and a.shape[-1:] == scan.geometry.shape
    }
    return replace(scan, geometry=scan.geometry.subset(kept), **own)
