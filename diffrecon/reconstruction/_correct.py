"""Step 2: the scan with the grid, the maps and the corrections that were asked for, on its device."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry import Grid, events_by_frame, traits_of
from diffrecon.reconstruction._account import note
from diffrecon.reconstruction._mri import with_fewer_coils
from diffrecon.reconstruction._options import Options
from diffrecon.reconstruction._scatter import with_scatter
from diffrecon.reconstruction._side_images import with_attenuation, with_field_map
from diffrecon.reconstruction._units import with_exam
from diffrecon.scans import EMISSION, Scan, on_grid

BYTES = 16  # for each pixel: the image, and the three or so that a solver holds beside it
_FAINT, _BRIGHT = 1e3, 1e6  # a blank that may be in another unit than counts, and the most that it is scaled to


def corrected(scan: Scan, options: Options) -> Scan:
    scan = with_exam(_as_counts(_within_frames(scan)), options)
    if (grid := holding_grid(scan, options)) != scan.grid:
        scan = on_grid(scan, grid)
    if options.attenuation is not None:
        scan = with_attenuation(scan, options.attenuation, options.energy, options.grid)
    elif options.energy is not None:
        raise ValueError("`energy` has no effect without `attenuation`")
    if traits_of(scan.geometry).fourier:
        scan = with_fewer_coils(scan, options)
    if options.field_map is not None:
        scan = with_field_map(scan, options.field_map)
    return with_scatter(replace(scan, data=scan.data.to(options.device or scan.data.device)), options.scatter)


def asked_grid(scan: Scan, options: Options) -> Grid:
    """A size or a pixel size keeps the field of view. Both together make a square of their own."""
    size, pixel, grid = options.size, options.pixel_size, scan.grid
    if traits_of(scan.geometry).fourier and (size or pixel or options.image_model):
        raise ValueError("k-space sets the image's grid, so leave out `size`, `pixel_size` and `image_model`")
    if size is None and pixel is None:
        return grid
    side = _checks.positive("`pixel_size`", grid.extent[-1] / (size or 1) if pixel is None else pixel)
    shape = [size if size and pixel else max(round(length / side), 1) for length in grid.extent[-2:]]
    return Grid((*grid.shape[:-2], *shape), (*grid.spacing[:-2], side, side), grid.center)


def holding_grid(scan: Scan, options: Options) -> Grid:
    """The image's grid. In emission it must also hold the whole body, which attenuates even what is seen of it."""
    grid = options.grid
    if scan.modality in EMISSION:
        body = scan.grid if options.attenuation is None else scan.object_grid()
        # Less than a pixel is missing where a field of view was rounded to whole pixels.
        missing = (length / step - n for length, step, n in zip(body.extent, grid.spacing, grid.shape))
        shape = [n + 2 * math.ceil(more / 2) * (more >= 1) for n, more in zip(grid.shape, missing)]
        grid = Grid(shape, grid.spacing, grid.center)
    advice = "lower `size`" if grid == options.grid else "raise `pixel_size`"
    _checks.fits_memory(f"an image of shape {grid.shape}", BYTES * math.prod(grid.shape), advice)
    return grid


def _as_counts(scan: Scan) -> Scan:
    """Readings in a unit that holds many photons are scaled up, or the darkest would be taken for empty bins."""
    if scan.blank is None or not 0 < (brightest := float(scan.blank.detach().max())) < _FAINT:
        return scan
    least = float(scan.data.detach().where(scan.data > 0, 1).min())
    if (factor := min(1 / least, _BRIGHT / brightest)) <= 1:
        return scan
    background = None if scan.background is None else factor * scan.background
    return replace(scan, data=factor * scan.data, blank=factor * scan.blank, background=background)


def _within_frames(scan: Scan) -> Scan:
    """Without the events before, between and after its frames, whose time the frames do not count."""
    if scan.frames is None or not hasattr(scan.geometry, "events"):
        return scan
    kept = torch.cat(events_by_frame(scan.geometry, scan.frames))
    if len(kept) == len(scan.geometry):
        return scan
    note(scan, f"left out {len(scan.geometry) - len(kept):,} events that lie in no frame")
    return some_events(scan, kept)


def some_events(scan: Scan, kept: Tensor) -> Scan:
    arrays = {name: getattr(scan, name) for name in ("data", "background", "weights")}
    own: Any = {
        name: a[..., kept] for name, a in arrays.items() if a is not None and a.shape[-1:] == scan.geometry.shape
    }
    return replace(scan, geometry=scan.geometry.subset(kept), **own)
