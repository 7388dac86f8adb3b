"""Plain k-space, fastMRI, and the header that fastMRI shares with ISMRMRD."""

from dataclasses import replace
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


def kspace_scan(data: Tensor, grid: Grid, notes: list[str], slice_spacing: float | None = None) -> Scan:
    """From ``(..., coils, *grid)``, sampled wherever some coil is not zero."""
    mask = (data != 0).any(-grid.ndim - 1, keepdim=True)
    geometry = KSpace(data.shape[-grid.ndim - 1 :], None if mask.all() else mask)
    return Scan(data, geometry, grid, "mri", slice_spacing=slice_spacing, notes=notes)


class Encoding:
    """The header's first encoding, in ``(z, y, x)`` order."""

    def __init__(self, text: Any) -> None:
        self.node: Any = ElementTree.fromstring(np.ravel(text)[0]).find("{*}encoding")
        if self.node is None:
            raise ValueError("its header has no encoding")
        self.trajectory = self.node.findtext("{*}trajectory", "cartesian").strip()
        self.shape = [round(n) for n in self.triple("encodedSpace", "matrixSize")]
        self.view = self.triple("encodedSpace", "fieldOfView_mm")
        self.wanted = self.triple("reconSpace", "fieldOfView_mm")

    @property
    def thickness(self) -> float:
        """Of a 2D slice. The encoded one includes the scanner's oversampling."""
        return self.wanted[0] or self.view[0]

    @property
    def calibration_mode(self) -> str:
        return self.node.findtext("{*}parallelImaging/{*}calibrationMode", "").strip()

    @property
    def multiband(self) -> float:
        return float(self.node.findtext("{*}parallelImaging/{*}multiband/{*}multiband_factor", "1"))

    def triple(self, space: str, name: str) -> list[float]:
        values = [self.node.findtext(f"{{*}}{space}/{{*}}{name}/{{*}}{axis}") for axis in "zyx"]
        if None in values:
            raise ValueError(f"its header lacks {space}/{name}")
        return [float(value) for value in values]

    def centre(self, step: int) -> int:
        text = self.node.findtext(f"{{*}}encodingLimits/{{*}}kspace_encoding_step_{step}/{{*}}center")
        return self.shape[2 - step] // 2 if text is None else int(text)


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
        encoding = Encoding(file["ismrmrd_header"][()])
        if encoding.trajectory != "cartesian":
            raise ValueError(f"its trajectory is {encoding.trajectory!r}, and this format holds none; use ISMRMRD")
        spacing, thickness = [encoding.view[1] / data.shape[-2], encoding.view[2] / data.shape[-1]], encoding.thickness
        data = crop_readout(data, encoding, notes)
    scan = kspace_scan(data, Grid(data.shape[-2:], spacing), notes, thickness)
    return scan if "ismrmrd_header" in file else replace(scan, sized=False, guesses={"spacing": 1.0})
