"""A scan's scatter from the scan itself: reconstruct, simulate, scale to the data beside the body, and again."""

import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from diffrecon._tensors import exact, match, safe_divide, take_views
from diffrecon.emission._coarse_ring import cylinder_of
from diffrecon.emission._compton import USUAL_RESOLUTION, USUAL_WINDOW, Response
from diffrecon.emission._single_scatter import ScatterModel, coarser
from diffrecon.emission._tails import fitted
from diffrecon.geometry import Grid, rays_in_each_bin, scanner_of, sinogram_index, without_timing
from diffrecon.operators import line_integrals, on_grid, projector
from diffrecon.scans import Exam, Scan, average_onto
from diffrecon.solvers import OSEM

_VOXEL = 1 / 32  # of the scanner's radius; the simulation sees no finer detail
_PASSES, _SUBSETS = 2, 4  # in each round
_SETTLED, _MOST_ROUNDS = 0.005, 16  # the estimate's change in a round; a head takes three, and the largest body a dozen
_FEWEST_VIEWS = 16  # show such voxels without streaks that matter
_ENOUGH_COUNTS, _MOST_BINS = 1e6, 1 << 23
_BESIDE = 0.1  # a line's attenuation, which a bed stays under, and which the body's widened edge exceeds
_FEWEST_TAILS = 0.03  # of the lines


class NoScatterEstimate(ValueError):
    """The scan does not allow one."""


class _Binned(NamedTuple):
    """Some views of a scan, without time of flight. ``randoms`` and ``normalization`` broadcast against the counts."""

    scanner: Any
    counts: Tensor
    randoms: Tensor
    normalization: Tensor


def estimate_scatter(scan: Scan) -> Tensor:
    """The mean scattered counts of a PET scan that has an attenuation map. Add them to its ``background``.

    A coarse image from a part of the views gives a ``single_scatter``, which is scaled to the counts in the lines that
    miss the body, until it settles. That scale takes in multiple scatter, and is zero for data without scatter.
    Where those lines clearly show even randoms that the ``background`` lacks, the result holds them too.

    Args:
        scan: A sinogram or a list of events. Each frame gets its own estimate. Its ``exam`` gives the energy window,
            or else that of ``single_scatter`` is taken.

    Raises:
        ValueError: Without a map, for a scanner that ``single_scatter`` does not take, or if no lines miss the body.

    Example:
        >>> grid, scanner = dr.Grid((4, 24, 24), 20.0), dr.PETScanner(64, 300, rings=4, ring_spacing=20)
        >>> body = torch.nn.functional.pad(torch.ones(4, 8, 8), (8, 8, 8, 8))
        >>> trues = dr.projector(scanner, grid, attenuation=0.0096 * body)(body)
        >>> dr.emission.estimate_scatter(dr.Scan(trues, scanner, grid, attenuation=0.0096 * body)).max()
        tensor(0.)
    """
    if scan.modality != "pet" or scan.attenuation is None:
        raise NoScatterEstimate("scatter is estimated for a PET scan with an attenuation map; give it one")
    try:
        radius = cylinder_of(scan.geometry)[0]
    except ValueError as error:
        raise NoScatterEstimate(str(error)) from None
    exam, axes, y = scan.exam or Exam(), len(scan.geometry.shape), scan.data.detach()
    response = Response.checked(exam.window or USUAL_WINDOW, exam.energy_resolution or USUAL_RESOLUTION)
    grid = _coarse_grid(scan, _VOXEL * radius)
    maps = average_onto(on_grid(match(torch.as_tensor(scan.attenuation), y), scan.grid), scan.grid, grid)
    batch = torch.broadcast_shapes(y.shape[:-axes], maps.shape[:-3])
    scanner_axes = len(scanner_of(scan.geometry).shape)

    def own(values: Any, index: tuple[int, ...], ndim: int, default: float = 0.0) -> Tensor:
        values = match(torch.as_tensor(default if values is None else values), y)
        values = values.reshape(*(1,) * (ndim - values.ndim), *values.shape)
        return values.expand(*batch, *values.shape[-ndim:])[index]

    with torch.no_grad(), exact(y):
        result, model = y.new_empty(*batch, *scan.geometry.shape), None
        for index in itertools.product(*map(range, batch)):
            mu, normalization = own(maps, index, 3), own(scan.normalization, index, scanner_axes, 1.0)
            if model is None or maps.ndim > 3:
                model = ScatterModel(mu, scan.geometry, grid, response, keep=True)
            binned = _binned(scan.geometry, own(y, index, axes), own(scan.background, index, axes), normalization)
            table, even = _scaled(model, binned, mu)
            result[index] = _in_all_data(model, table, even, scan.geometry, normalization)
    return result


def _coarse_grid(scan: Scan, voxel: float) -> Grid:
    """Slices stay whole numbers of the scan's own, which keeps a ring's planes in step with them."""
    grid, plane = scan.grid, coarser(scan.grid, voxel)
    thickness = grid.spacing[0] * max(round(voxel / grid.spacing[0]), 1)
    slices = math.ceil(grid.extent[0] / thickness - 1e-6)
    return Grid((slices, *plane.shape[1:]), (thickness, *plane.spacing[1:]), grid.center)


def _binned(geometry: Any, y: Tensor, background: Tensor, normalization: Tensor) -> _Binned:
    scanner = scanner_of(geometry)
    untimed: Any = without_timing(scanner)
    times = scanner.shape[-1] if untimed.shape != scanner.shape else 0
    wanted = max(float(y.sum()) / _ENOUGH_COUNTS, math.prod(untimed.shape) / _MOST_BINS, 1)
    stride = int(min(wanted, max(untimed.shape[0] // _FEWEST_VIEWS, 1)))
    stride -= 1 - stride % 2 if len(untimed.shape) == 1 else 0  # a list of pairs repeats with even periods
    views = slice(0, None, stride)
    part, normalization = untimed.subset(views), take_views(normalization, views, len(scanner.shape))
    normalization = normalization.mean(-1) if times else normalization
    if scanner is geometry:
        counts, randoms = (take_views(t, views, y.ndim).expand(-1, *y.shape[1:]) for t in (y, background))
        counts, randoms = (t.sum(-1) if times else t for t in (counts, randoms))
        return _Binned(part, counts, randoms, normalization)

    counts = y.new_zeros(part.shape)
    for start in range(0, len(y), _MOST_BINS // 8):
        piece = slice(start, start + _MOST_BINS // 8)
        view, *others = (index.to(y.device) for index in sinogram_index(geometry.subset(piece))[: len(part.shape)])
        taken = view % stride == 0
        counts.index_put_((view[taken] // stride, *(k[taken] for k in others)), y[piece][taken], accumulate=True)
    # A list knows its randoms only where it has events, and they are nearly even.
    gains = rays_in_each_bin(geometry)
    level = (background if gains is None else safe_divide(background, gains.to(y))).mean().nan_to_num()
    return _Binned(part, counts, level * max(times, 1) * _gains(part, y), normalization)


def _gains(geometry: Any, like: Tensor) -> Tensor:
    gains = rays_in_each_bin(geometry)
    return like.new_ones(()) if gains is None else gains.to(like)


def _scaled(model: ScatterModel, scan: _Binned, mu: Tensor) -> tuple[Tensor, Tensor]:
    """The model's table at the scale of the data, and the even level beside it for each pair of detectors."""
    A = projector(scan.scanner, model.grid, attenuation=mu, normalization=scan.normalization).to(mu.device)
    counts, even = scan.counts.clamp_min(0), (scan.normalization * _gains(scan.scanner, mu)).expand(A.range_shape)
    outline = max_pool2d(mu.amax(0, keepdim=True), 3, 1, 1).expand_as(mu)  # a map may end before the body does
    lengths = line_integrals(A)  # type: ignore[arg-type]
    seen, meets_body = (even > 0) & (lengths(torch.ones_like(mu)) > 0), lengths(outline) >= _BESIDE
    beside, through = seen & ~meets_body, seen & meets_body
    if beside.sum() < _FEWEST_TAILS * (even > 0).sum():
        raise NoScatterEstimate("hardly any lines miss the body, and scatter is scaled to those")
    if not counts[beside].sum() / even[beside].sum() < counts[through].sum() / even[through].sum():
        raise NoScatterEstimate("the activity does not lie within the map's body")

    solver, x, background = OSEM(_PASSES, min(_SUBSETS, A.range_shape[0])), None, scan.randoms
    scatter = torch.zeros_like(counts)
    for _ in range(_MOST_ROUNDS):
        x = solver(counts, A, init=x, background=background)
        table = model.table(x)
        shape = scan.normalization * model.spread(table, scan.scanner)
        factor, level = fitted(scan.counts, scan.randoms, shape, even, beside)
        earlier, scatter = scatter, factor * shape
        if (scatter - earlier).norm() <= _SETTLED * scatter.norm():
            break
        background = scan.randoms + scatter + level * even
    return factor * table, level


def _in_all_data(model: ScatterModel, table: Tensor, level: Tensor, geometry: Any, normalization: Tensor) -> Tensor:
    data, scanner = model.spread(table, geometry), scanner_of(geometry)
    if level:
        times = math.prod(scanner.shape) // math.prod(without_timing(scanner).shape)
        data += level / times * _gains(geometry, data)
    if normalization.numel() > 1 and scanner is not geometry:
        normalization = geometry.sample(normalization)
    return data.mul_(normalization.squeeze() if normalization.numel() == 1 else normalization)
