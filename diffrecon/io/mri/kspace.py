"""Plain k-space, fastMRI, and the header that fastMRI shares with ISMRMRD."""

from dataclasses import dataclass, replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
import torch
from torch import Tensor

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid, KSpace
from diffrecon.io._files import check_size
from diffrecon.operators import centred_fft
from diffrecon.scans import Scan

_SLACK = 2  # zeros, which chance may put among whole numbers however strong their noise is
_COARSER = 1.1  # a pixel that is wanted so much wider than it was encoded would lose detail


def kspace_scan(data: Tensor, grid: Grid, notes: list[str], slice_spacing: float | None = None) -> Scan:
    """From ``(..., coils, *grid)``, sampled wherever some coil is not zero."""
    mask = _with_measured_zeros(data, (data != 0).any(-grid.ndim - 1, keepdim=True), -grid.ndim - 1)
    geometry = KSpace(data.shape[-grid.ndim - 1 :], None if mask.all() else mask)
    return Scan(data, geometry, grid, "mri", slice_spacing=slice_spacing, notes=notes)


def _with_measured_zeros(data: Tensor, mask: Tensor, coils: int) -> Tensor:
    """Rounded noise is zero less often than one step beside it. So few zeros within sampled lines were measured."""
    if mask.all() or not mask.any():
        return mask
    reached = mask.flatten(0, -2).any(0)
    lines = mask.any(-1, keepdim=True) & reached
    if not (zeros := int((lines & ~mask).sum())):
        return mask
    parts = torch.view_as_real(data.resolve_conj()).abs()
    step = parts[parts > 0].min()
    beside = int((mask & (parts.amax(-1).amax(coils, keepdim=True) <= step)).sum())
    return lines if zeros <= beside + _SLACK * bool((parts == parts.round()).all()) else mask


@dataclass
class Encoding:
    """Sizes are in ``(z, y, x)`` order: those that were encoded, and those that are ``wanted`` of the image."""

    shape: list[int]
    view: list[float]
    wanted_shape: list[int]
    wanted: list[float]
    centres: list[int]  # the middle steps along z and y
    trajectory: str = "cartesian"
    calibration_mode: str = ""
    multiband: float = 1.0
    samples_ramps: bool = False
    diffusion: str | None = None  # the counter that tells the weightings apart

    @property
    def thickness(self) -> float:
        """Of a 2D slice. The encoded one includes the scanner's oversampling."""
        return self.wanted[0] or self.view[0]

    def shown(self, grid: Grid) -> Grid | None:
        """The wanted grid, if it is not the data's own. Its pixel ``n // 2`` lies on theirs."""
        shape, spacing = list(grid.shape), list(grid.spacing)
        for axis in range(-grid.ndim, 0):
            if (view := self.wanted[axis]) > 0 and self.wanted_shape[axis] > 1:
                pixel, length = view / self.wanted_shape[axis], grid.extent[axis]
                spacing[axis] = length / round(length / pixel) if pixel < _COARSER * spacing[axis] else spacing[axis]
                shape[axis] = max(round(view / spacing[axis]), 1)
        if tuple(shape) == grid.shape and np.allclose(spacing, grid.spacing):
            return None
        check_size("the image that its header asks for", shape, 16)
        both = zip(grid.coordinates(), Grid(shape, spacing).coordinates())
        return Grid(shape, spacing, [float(old[len(old) // 2] - new[len(new) // 2]) for old, new in both][::-1])


def encodings_in(text: Any) -> list[Encoding]:
    """Those of an ISMRMRD header."""
    header = ElementTree.fromstring(np.ravel(text)[0])
    if not (nodes := header.findall("{*}encoding")):
        raise ValueError("its header has no encoding")
    return [_encoding(node, _text(header, "sequenceParameters/diffusionDimension") or None) for node in nodes]


def _text(node: Any, path: str) -> str:
    return node.findtext("{*}" + path.replace("/", "/{*}"), "").strip()


def _encoding(node: Any, diffusion: str | None) -> Encoding:
    def triple(path: str) -> list[float]:
        if not all(values := [_text(node, f"{path}/{axis}") for axis in "zyx"]):
            raise ValueError(f"its header lacks {path}")
        return [float(value) for value in values]

    shape = [round(n) for n in triple("encodedSpace/matrixSize")]
    steps = (_text(node, f"encodingLimits/kspace_encoding_step_{step}/center") for step in (2, 1))
    timing = {_text(item, "name"): _text(item, "value") for item in node.findall("{*}trajectoryDescription/*")}
    return Encoding(
        shape,
        triple("encodedSpace/fieldOfView_mm"),
        [round(n) for n in triple("reconSpace/matrixSize")],
        triple("reconSpace/fieldOfView_mm"),
        [int(text) if text else size // 2 for text, size in zip(steps, shape)],
        _text(node, "trajectory") or "cartesian",
        _text(node, "parallelImaging/calibrationMode"),
        float(_text(node, "parallelImaging/multiband/multiband_factor") or 1),
        float(timing.get("rampUpTime") or 0) > float(timing.get("acqDelayTime") or 0),
        diffusion,
    )


def crop_readout(data: Tensor, encoding: Encoding, notes: list[str]) -> Tensor:
    """Remove the readout's oversampling. What was not sampled stays zero."""
    size = data.shape[-1]
    kept = round(size * encoding.wanted[2] / encoding.view[2])
    if not 0 < kept < size:
        return data
    notes.append(f"removed the readout's oversampling, from {size} to {kept} samples")
    nearest = (torch.arange(kept) - kept // 2) * size // kept + size // 2
    image = centred_fft(data, (-1,), inverse=True).narrow(-1, size // 2 - kept // 2, kept)
    return centred_fft(image, (-1,)) * (data != 0).index_select(-1, nearest.clamp(0, size - 1))


def read_fastmri(file: Any) -> Scan:
    """Its k-space is ``(slices, [coils,] readout, phase)``. It is transposed, as our readout runs along x."""
    check_size("kspace", file["kspace"].shape, 16)
    data, notes, spacing, thickness = as_tensor("kspace", file["kspace"][()]), list[str](), [1.0, 1.0], None
    if not data.is_complex() or data.ndim not in (3, 4):
        raise ValueError(
            f"kspace must be complex, (slices, [coils,] rows, columns), got {data.dtype} of shape {tuple(data.shape)}"
        )
    data = (data[:, None] if data.ndim == 3 else data).mT.contiguous()
    if "ismrmrd_header" in file:
        encoding = encodings_in(file["ismrmrd_header"][()])[0]
        if encoding.trajectory != "cartesian":
            raise ValueError(f"its trajectory is {encoding.trajectory!r}, and this format holds none; use ISMRMRD")
        spacing, thickness = [encoding.view[1] / data.shape[-2], encoding.view[2] / data.shape[-1]], encoding.thickness
        data = crop_readout(data, encoding, notes)
    scan = kspace_scan(data, Grid(data.shape[-2:], spacing), notes, thickness)
    if "ismrmrd_header" in file:
        return replace(scan, shown=encoding.shown(scan.grid))
    return replace(scan, sized=False, guesses={"spacing": 1.0})
