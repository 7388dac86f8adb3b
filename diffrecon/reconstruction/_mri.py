"""What an MRI scan needs beside its solver. A model or the caller's own solver gets the scan's plain operator."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon import mri
from diffrecon._tensors import last
from diffrecon.geometry import Grid, KSpace, sampling_of
from diffrecon.operators import Folded, LinearOperator, Series, centred_fft, density_of
from diffrecon.reconstruction._account import note
from diffrecon.reconstruction._options import Options
from diffrecon.reconstruction.defaults.solvers import has_holes
from diffrecon.scans import Scan, reference_of

_UNFOLDING = ("cgls", "tv", "fista", "admm", "pdhg")
_PLAIN = ("fbp", "backprojection")  # which, if they are asked for, give the data as they are


def with_fewer_coils(scan: Scan, options: Options) -> Scan:
    space, axis = scan.geometry, -len(scan.geometry.shape)
    by_coil = any(a is not None and a.ndim >= -axis and a.shape[axis] > 1 for a in (scan.weights, space.mask))
    if options.solver is not None or scan.background is not None or by_coil:
        return scan
    if (matrix := mri.virtual_coils(scan.data, axis)) is None:
        return scan
    note(scan, f"compressed {space.shape[0]} coils to {len(matrix)}, which hold 99.99% of the signal")

    def mixed(y: Any, axis: int) -> Any:
        return None if y is None else (y.movedim(axis, -1) @ matrix.T.to(y)).movedim(-1, axis).contiguous()

    fewer = KSpace((len(matrix), *space.shape[1:]), shots=space.shots, **sampling_of(space))
    return replace(
        scan, data=mixed(scan.data, axis), calibration=mixed(scan.calibration, -scan.grid.ndim - 1), geometry=fewer
    )


def posed(scan: Scan, A: Any, method: str, options: Options) -> tuple[Scan, LinearOperator]:
    """The weights and the operator for a method by name."""
    if method == "fista" and scan.geometry.trajectory is not None:  # without these, it takes hundreds of steps
        density = density_of(A, scan.data)
        scan = replace(scan, weights=density if scan.weights is None else density * scan.weights)
    if options.settings.get("prior") == "low-rank":
        batch = tuple(scan.data.shape[: -len(scan.geometry.shape)])
        if not batch or (scan.axes or [""])[0] == "slice":
            raise ValueError("`prior=low-rank` joins frames or echoes, and the scan has one image of each slice")
        return scan, Series(A, batch)
    mask, ndim = scan.geometry.mask, scan.grid.ndim
    if method not in _UNFOLDING or options.guide is not None or scan.geometry.trajectory is not None:
        return scan, A
    if (
        A.coil_maps is None
        or not has_holes(mask, ndim)
        or (sets := mri.two_sets(reference_of(scan), A.coil_maps, ndim)) is None
    ):
        return scan, A
    note(scan, "the object folds over, so it has a second set of coil maps")
    return scan, Folded(scan.grid, mask, sets).to(scan.data.device)


def completed(x: Tensor, scan: Scan, options: Options) -> Tensor:
    """With the side of k-space that a partial Fourier scan or a partial echo left out."""
    space = scan.geometry
    if space.mask is None or space.trajectory is not None or options.solver is not None or options.method in _PLAIN:
        return x
    images = x.reshape(-1, *scan.grid.shape)
    masks = space.mask.expand(scan.data.shape).select(-scan.grid.ndim - 1, 0).expand(x.shape).reshape(images.shape)
    filled = [mri.with_missing_side(image, mask) for image, mask in zip(images, masks)]
    if not (count := sum(image is not None for image in filled)):
        return x
    some = "" if count == len(images) else f", in {count} of {len(images)} images"
    note(scan, f"filled the missing side of k-space from the other, by the smooth phase{some}")
    return torch.stack([old if new is None else new for old, new in zip(images, filled)]).view(x.shape)


def on_shown_grid(x: Tensor, grid: Grid, shown: Grid) -> Tensor:
    """Finer pixels by zeros around k-space, and then the wanted field of view."""
    axes, finer = last(grid.ndim), [round(length / step) for length, step in zip(grid.extent, shown.spacing)]
    if tuple(finer) != grid.shape:
        gain = (torch.Size(finer).numel() / torch.Size(grid.shape).numel()) ** 0.5
        values = gain * centred_fft(_resized(centred_fft(x, axes), finer), axes, inverse=True)
        x = values if x.is_complex() else values.abs()
    return _resized(x, shown.shape)


def _resized(x: Tensor, shape: Any) -> Tensor:
    """Cut or padded about index ``n // 2``."""
    before = [(new // 2 - old // 2, new - old) for old, new in zip(x.shape[::-1], shape[::-1])]
    return pad(x, [margin for first, both in before for margin in (first, both - first)])
