"""Objects that are larger than the scan: how to tell, and how to continue their views."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import last, root, safe_divide
from diffrecon.geometry._geometry import traits_of
from diffrecon.geometry._grid import Grid
from diffrecon.geometry._kept import kept
from diffrecon.geometry._orbit import fixed
from diffrecon.geometry.ct.beams import Beam, axis_distances, fan_angles
from diffrecon.geometry.ct.cone import central_beam, central_fan, seen_heights
from diffrecon.geometry.ct.redundancy import SHIFTED, detector_ends, detector_sides, joins_halves

# The object reaches a detector's end if the values there come to this share of those inside. A disc that is 1% too
# wide gives 0.14, and an uneven flat field a few hundredths.
_CUT = 0.1
_GROUPS = 12  # of views; each is averaged against the noise, and a long object may stick out in only one
_IN_A_GROUP = 4  # views, which are enough for that
_BANDS = 32  # of slices or rows, likewise; a sample's holder may be wide in only a few
_MARGIN = 1.1  # on a guessed radius: too wide costs time, but too narrow the image
_WIDEST = 3  # times the field of view; a profile that is flatter says nothing more of the object's size
_NEAREST = 0.9  # of the source's distance, which no object reaches
_FEWEST_BINS = 8
_MOST_ADDED = 2  # grids' widths at each side, which bounds the cost of a small region of interest


def _profiles(y: Tensor, geometry: Any) -> Tensor:
    """``(bands, groups, bins)``: means over neighbouring slices or rows, and over neighbouring views."""
    views, bins = geometry.shape[0], geometry.shape[-1]
    data = y.detach().reshape(-1, views, math.prod(geometry.shape[1:-1]), bins)
    groups = (geometry.angles % (2 * math.pi)).argsort().to(y.device).tensor_split(min(_GROUPS, views))
    stride = max(views // (_IN_A_GROUP * _GROUPS), 1)
    slices = torch.stack([data[:, group[::stride]].mean(1) for group in groups], -2).flatten(0, 1)
    return torch.stack([band.mean(0) for band in slices.tensor_split(min(_BANDS, len(slices)))]).cpu().double()


def _shadows(profiles: Tensor) -> Tensor:
    """Where the profiles show the object, and not air with its noise."""
    peaks = profiles.amax(2, keepdim=True).mean(1, keepdim=True)
    noise = profiles.diff(n=2).abs().flatten(1).median(1).values[:, None, None]  # of 1.65 standard deviations
    return profiles > (_CUT * peaks.clamp_min(peaks.max() / 2)).maximum(3 * noise).clamp_min(0)


def _open_ends(beam: Beam, shifted: float = 1.0) -> list[int]:
    """Which ends of the detector bound the field of view. Opposite views continue a shifted one's short side."""
    (low, high), (short, long) = detector_ends(beam), detector_sides(beam)
    if short < shifted * long and joins_halves(beam):
        return [0] if -low > high else [-1]
    return [0, -1]


def is_truncated(y: Tensor, geometry: Any) -> bool:
    """Whether line integrals show an object that is wider than the field of view, in any slice."""
    if (beam := central_beam(geometry)) is None or beam.bins < _FEWEST_BINS or not y.numel():
        return False
    return bool(_shadows(_profiles(y, geometry))[..., _open_ends(beam)].any())


def truncated_samples(y: Tensor, geometry: Any) -> Tensor:
    """Like ``is_truncated``, but for each sample by itself and on its device. The result broadcasts against ``y``."""
    axes, beam = len(geometry.shape), central_beam(geometry)
    if beam is None or beam.bins < _FEWEST_BINS:
        return y.new_zeros((), dtype=torch.bool)

    def tables() -> tuple[Tensor, Tensor]:
        order, groups = (geometry.angles % (2 * math.pi)).argsort(), min(_GROUPS, geometry.shape[0])
        count = groups * min(geometry.shape[0] // groups, _IN_A_GROUP)
        views = order[torch.arange(count, device="cpu") * len(order) // count].view(groups, -1)
        return views.to(y.device), (torch.tensor(_open_ends(beam), device="cpu") % beam.bins).to(y.device)

    views, ends = kept(geometry, "truncation", y, tables)
    profiles = y.detach().index_select(-axes, views.flatten()).unflatten(-axes, views.shape).mean(-axes)
    profiles = profiles * _sign(profiles, axes)
    peak = profiles.amax(-1, keepdim=True).mean(-axes, keepdim=True).amax(last(axes), keepdim=True)
    noise = profiles.diff(n=2).abs().mean(last(axes), keepdim=True)  # of two standard deviations
    return profiles.index_select(-1, ends).amax(last(axes), keepdim=True) > (_CUT * peak).maximum(3 * noise)


def _sign(y: Tensor, axes: int) -> Tensor:
    """Of each sample. Phase shifts and differences of two scans may be negative throughout."""
    return 1 - 2 * (y.detach().sum(last(axes), keepdim=True) < 0).to(y.dtype)


def is_long(y: Tensor, geometry: Any) -> bool:
    """Whether a cone beam's line integrals show an object that goes on beyond the first or the last row."""
    if central_beam(geometry) is None or not traits_of(geometry).panel or not y.numel():
        return False
    if geometry.pitch:  # the object passes through both rows anyway, so only the two ends of the helix tell
        heights, views = geometry.angles * geometry.pitch, y.detach().reshape(-1, *geometry.shape)
        ends = views[:, int(heights.argmin()), 0], views[:, int(heights.argmax()), -1]
        return bool(max(end.mean() for end in ends) > _CUT * views.mean((0, 3)).max())
    rows = y.detach().reshape(-1, *geometry.shape)[:, :: max(geometry.shape[0] // _GROUPS, 1)].mean((0, 1, 3))
    return bool(rows[[0, -1]].max() > _CUT * rows.max().abs())


def _cylinder_density(y: Tensor, beam: Beam, views_axis: int) -> Tensor:
    """``4μ²`` of the uniform cylinder that fits each slice's mean view best, whose square is ``4μ² (R² - t²)``."""
    t = kept(beam, "distances", y, lambda: axis_distances(beam).to(y))
    squares = y.mean(views_axis, keepdim=True).clamp_min(0) ** 2
    spread = t**2 - (t**2).mean()
    slope = -(squares * spread).sum(-1, keepdim=True) / (spread**2).sum()
    flattest = squares.amax(-1, keepdim=True) / _largest_radius(beam) ** 2
    return torch.maximum(slope, flattest)


def _largest_radius(beam: Beam) -> float:
    field = float(axis_distances(beam).abs().max())
    return max(min(_WIDEST * field, _NEAREST * getattr(beam, "source_to_origin", math.inf)), field)


def _overhang(y: Tensor, beam: Beam, density: Tensor, end: int) -> tuple[Tensor, Tensor]:
    """For one end of the detector: each view's value there, and ``R² - t²`` of the cylinder that gives it."""
    edge = y[..., end, None].clamp_min(0)
    room = max(_largest_radius(beam) ** 2 - float(axis_distances(beam)[end]) ** 2, 0)
    return edge, safe_divide(edge**2, density).clamp_max(room)


def _widened(geometry: Any, before: int, after: int) -> Any:
    """The geometry with further bins at the two ends of each row."""
    beam, wider = central_beam(geometry), fixed(geometry)
    assert beam is not None
    bins = beam.bins + before + after
    wider.bins = (geometry.bins[0], bins) if traits_of(geometry).panel else bins
    wider.offset = geometry._offset_with(beam.offset + (before - after) * beam.spacing / 2)
    return wider


def extended(y: Tensor, geometry: Any, samples: Tensor | bool = True) -> tuple[Tensor, Any]:
    """Continue each view that is cut off, as if the object ended in a uniform cylinder about the axis.

    After Hsieh et al., Med. Phys. 31, 2385 (2004), with the density fitted to the scan and not taken as water's.
    Returns the wider data and their geometry. Data other than the chosen ``samples`` go on with zeros.
    """
    if (beam := central_beam(geometry)) is None or beam.bins < 2:
        return y, geometry
    extension = Extension(y, geometry)
    return extension(y, samples), extension.geometry


class Extension:
    """That cylinder, fitted to some of a scan's views. It continues any of them, to the wider ``geometry``."""

    def __init__(self, y: Tensor, geometry: Any) -> None:
        # A cone's central fan is new at each call, and would lose its tables.
        beam = kept(geometry, "central", y, partial(central_fan, geometry)) if traits_of(geometry).panel else geometry
        self.beam, self.ends, self.sign = beam, _open_ends(beam, SHIFTED), _sign(y, len(geometry.shape))
        self.density = _cylinder_density(y := self.sign * y, beam, -len(geometry.shape))
        self.room, self.beyond = _room(beam), kept(geometry, "beyond", y, lambda: _beyond(beam, y))
        if _checks.may_look(y):  # then the bins that would stay empty can be left out
            widest = {end: _overhang(y, beam, self.density, end)[1].max() for end in self.ends}
            self.room = max(int((self.beyond[end] < widest[end]).sum()) for end in self.ends)
        added = tuple(self.room * (end in self.ends) for end in (0, -1))
        if added not in (latest := kept(geometry, "widened", y, dict[Any, Any])):
            latest.clear()
            latest[added] = _widened(geometry, *added)  # which keeps its tables for as long as it serves
        self.geometry = latest[added]

    def __call__(self, y: Tensor, samples: Tensor | bool = True) -> Tensor:
        tails = {0: y[..., :0], -1: y[..., :0]}
        for end in self.ends:
            edge, overhang = _overhang(self.sign * y[..., end, None], self.beam, self.density, end)
            left = (overhang - self.beyond[end][: self.room]).clamp_min(0)
            tails[end] = samples * self.sign * edge * root(safe_divide(left, overhang))
        return torch.cat([tails[0].flip(-1), y, tails[-1]], -1)


def _beyond(beam: Beam, like: Tensor) -> dict[int, Tensor]:
    """For each end, how much ``t²`` has grown at each bin that may be added."""
    room, t = _room(beam), axis_distances(beam)
    outside = axis_distances(_widened(beam, room, room))
    squares = {0: outside[:room].flip(0) ** 2, -1: outside[len(outside) - room :] ** 2}
    return {end: (square - t[end] ** 2).clamp_min(0).to(like) for end, square in squares.items()}


def _room(beam: Beam) -> int:
    """The most bins that are added at one end."""
    long = detector_sides(beam)[1] / beam.spacing
    room = math.ceil((_WIDEST - 1) * long)
    if beam._curvature():  # whose bins must stay within 90° of the central ray
        room = min(room, int(math.asin(_NEAREST) / beam._curvature() - long))
    return max(room, 0)


def holding_grid(y: Tensor, geometry: Any) -> Grid:
    """The default grid. It grows for a slightly shifted detector too, if the object needs what that adds."""
    grid, beam = geometry.default_grid(), central_beam(geometry)
    if beam is None or beam.bins < _FEWEST_BINS or not y.numel() or not joins_halves(beam):
        return grid
    if is_truncated(y, geometry) or _seen_radius(y, geometry, beam) <= grid.extent[-1] / 2:
        return grid
    return Grid((*grid.shape[:-2], *beam._seen_grid(slack=0).shape), grid.spacing)


def object_grid(y: Tensor, geometry: Any, grid: Grid) -> Grid:
    """The grid, with as many pixels added on both sides as it takes to hold what line integrals show."""
    if (beam := central_beam(geometry)) is None or beam.bins < _FEWEST_BINS or not y.numel():
        return grid
    truncated = is_truncated(y, geometry)
    radius = _guessed_radius(y, geometry, beam) if truncated else _seen_radius(y, geometry, beam)
    halves = [0.0] * grid.ndim
    if truncated or _misses_object(y, geometry, beam, grid):
        halves[-2:] = radius + max(grid.spacing[-2:]), radius + max(grid.spacing[-2:])
    if is_long(y, geometry):
        halves[0] = max(map(abs, seen_heights(geometry, radius)))
    halves = [half + abs(middle) if half else 0.0 for half, middle in zip(halves, grid.center[::-1])]
    shape = [
        size + 2 * min(max(math.ceil(half / step - size / 2), 0), _MOST_ADDED * size)
        for size, step, half in zip(grid.shape, grid.spacing, halves)
    ]
    return Grid(shape, grid.spacing, grid.center)


def _seen_radius(y: Tensor, geometry: Any, beam: Beam) -> float:
    return float((axis_distances(beam).abs() * _shadows(_profiles(y, geometry))).max())


def _guessed_radius(y: Tensor, geometry: Any, beam: Beam) -> float:
    profiles, t = _profiles(y, geometry), axis_distances(beam)
    cut, density = _shadows(profiles), _cylinder_density(profiles, beam, -2)
    squares = [
        _overhang(profiles, beam, density, end)[1] * cut[..., end, None] + t[end] ** 2 for end in _open_ends(beam)
    ]
    return min(_MARGIN * math.sqrt(max(float(square.max()) for square in squares)), _largest_radius(beam))


def _misses_object(y: Tensor, geometry: Any, beam: Beam, grid: Grid) -> bool:
    """Whether rays that pass beside the grid meet the object."""
    views = slice(None, None, max(len(beam.angles) // (4 * _GROUPS), 1))
    data = y.detach().reshape(-1, len(beam.angles), math.prod(geometry.shape[1:-1]), beam.bins)[:, views]
    data = data.mean((0, 2)).cpu()
    direction = beam.angles[views, None] - fan_angles(beam)
    height, width = (length + 2 * step for length, step in zip(grid.extent[-2:], grid.spacing[-2:]))
    from_middle = axis_distances(beam) - grid.center[0] * direction.cos() - grid.center[1] * direction.sin()
    beside = from_middle.abs() > (width * direction.cos().abs() + height * direction.sin().abs()) / 2
    cut = max(_CUT * float(data.amax(1).mean()), 2.5 * float(data.diff(n=2).abs().median()), 0)
    return int((beside & (data > cut)).sum()) > len(data) / 8
