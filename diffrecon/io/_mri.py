"""ISMRMRD (Inati et al., Magn. Reson. Med. 77, 411, 2017), fastMRI, and plain k-space."""

import warnings
from typing import Any
from xml.etree import ElementTree

import numpy as np
import torch
from torch import Tensor

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid, KSpace
from diffrecon.io._files import check_size
from diffrecon.io._types import Scan
from diffrecon.operators._mri import centred_fft


def _bits(*flags: int) -> int:
    return sum(1 << (flag - 1) for flag in flags)


_NOISE, _CALIBRATION, _REVERSE = _bits(19), _bits(20), _bits(22)
_NOT_IMAGING = _bits(19, 23, 24, 26, 27, 28, 29, 30, 31)  # noise, navigators, feedback, dummies and corrections
_BATCH = ("repetition", "set", "phase", "contrast", "slice")


def kspace_scan(data: Tensor, grid: Grid, notes: list[str] | None = None, slice_spacing: float | None = None) -> Scan:
    """From ``(..., coils, *grid)``, sampled wherever some coil is not zero."""
    mask = (data != 0).any(-grid.ndim - 1, keepdim=True)
    geometry = KSpace(data.shape[-grid.ndim - 1 :], None if mask.all() else mask)
    return Scan(data, geometry, grid, "mri", slice_spacing=slice_spacing, notes=notes or [])


class _Encoding:
    """The header's first encoding, in ``(z, y, x)`` order."""

    def __init__(self, text: Any) -> None:
        self.node: Any = ElementTree.fromstring(np.ravel(text)[0]).find("{*}encoding")
        if self.node is None:
            raise ValueError("its header has no encoding")
        if (trajectory := self.node.findtext("{*}trajectory", "cartesian").strip()) != "cartesian":
            raise ValueError(f"its trajectory is {trajectory!r}, and only 'cartesian' is supported; regrid it first")
        self.shape = [round(n) for n in self.triple("encodedSpace", "matrixSize")]
        self.view = self.triple("encodedSpace", "fieldOfView_mm")
        self.wanted = self.triple("reconSpace", "fieldOfView_mm")

    def triple(self, space: str, name: str) -> list[float]:
        values = [self.node.findtext(f"{{*}}{space}/{{*}}{name}/{{*}}{axis}") for axis in "zyx"]
        if None in values:
            raise ValueError(f"its header lacks {space}/{name}")
        return [float(value) for value in values]

    def centre(self, step: int) -> int:
        text = self.node.findtext(f"{{*}}encodingLimits/{{*}}kspace_encoding_step_{step}/{{*}}center")
        return self.shape[2 - step] // 2 if text is None else int(text)


def _crop_readout(data: Tensor, axis: int, encoding: _Encoding, notes: list[str]) -> Tensor:
    """Remove the readout's oversampling. What was not sampled stays zero."""
    size = data.shape[axis]
    kept = round(size * encoding.wanted[2] / encoding.view[2])
    if not 0 < kept < size:
        return data
    notes.append(f"removed the readout's oversampling, from {size} to {kept} samples")
    nearest = (torch.arange(kept) - kept // 2) * size // kept + size // 2
    image = centred_fft(data, (axis,), inverse=True).narrow(axis, size // 2 - kept // 2, kept)
    return centred_fft(image, (axis,)) * (data != 0).index_select(axis, nearest.clamp(0, size - 1))


def _samples(record: Any) -> Any:
    head = record["head"]
    values = record["data"].view(np.complex64).reshape(int(head["active_channels"]), int(head["number_of_samples"]))
    return values[:, ::-1] if int(head["flags"]) & _REVERSE else values


def _whitening(noise: Any) -> Any:
    """The matrix that makes the coils' noise white and independent, at its mean power."""
    covariance = noise @ noise.conj().T / noise.shape[1]
    power, vectors = np.linalg.eigh(covariance / max(np.trace(covariance).real / len(covariance), 1e-300))
    return (vectors / np.sqrt(np.maximum(power, 1e-4))) @ vectors.conj().T


def read_ismrmrd(group: Any) -> Scan:
    encoding, records, notes = _Encoding(group["xml"][()]), group["data"][()], []
    flags = records["head"]["flags"]
    lines = records[(flags & np.uint64(_NOT_IMAGING) == 0) & (records["head"]["encoding_space_ref"] == 0)]
    if not len(lines):
        raise ValueError("it holds no imaging data")
    heads, index = lines["head"], lines["head"]["idx"]
    counters = [np.unique(index[name], return_inverse=True) for name in _BATCH]
    shape = (*(len(values) for values, _ in counters), int(heads["active_channels"][0]), *encoding.shape)
    check_size("its k-space", shape, 16)
    total, weight = np.zeros(shape, np.complex64), np.zeros((*shape[:-4], 1, *shape[-3:]), np.float32)
    for k, (line, head) in enumerate(zip(lines, heads)):
        z, y = (
            int(index[f"kspace_encode_step_{s}"][k]) - encoding.centre(s) + encoding.shape[2 - s] // 2 for s in (2, 1)
        )
        values, count = _samples(line), int(head["number_of_samples"])
        start = 0 if count == shape[-1] and not head["center_sample"] else shape[-1] // 2 - int(head["center_sample"])
        low, high = max(int(head["discard_pre"]), -start), min(count - int(head["discard_post"]), shape[-1] - start)
        if not (0 <= z < shape[-3] and 0 <= y < shape[-2] and low < high and len(values) == shape[-4]):
            raise ValueError(f"acquisition {int(head['scan_counter'])} lies outside the encoded space of {shape[-4:]}")
        place = (*(which[k] for _, which in counters), slice(None), z, y, slice(start + low, start + high))
        share = 1e-6 if int(head["flags"]) & _CALIBRATION else 1  # a calibration line only fills a gap
        total[place] += share * values[:, low:high]
        weight[place] += share
    total /= np.where(weight > 0, weight, 1)
    if len(noise := records[flags & np.uint64(_NOISE) != 0]) and shape[-4] > 1:
        matrix = _whitening(np.concatenate([_samples(record) for record in noise], 1)).astype(np.complex64)
        total = np.moveaxis(np.tensordot(matrix, total, (1, -4)), 0, -4)
        notes.append(f"whitened the coils with {len(noise)} noise scans")
    data = _crop_readout(as_tensor("data", total), -1, encoding, notes)
    spacing = [view / n for view, n in zip(encoding.view, encoding.shape)]
    ndim = 3 if shape[-3] > 1 else 2
    data = data.reshape(*(n for n in shape[:-4] if n > 1), shape[-4], *data.shape[-ndim:])
    if named := [name for name, n in zip(_BATCH, shape) if n > 1]:
        notes.append(f"the data's leading axes count each {' and '.join(named)}")
    gaps = np.linalg.norm(np.ptp(heads["position"], axis=0)) / max(shape[4] - 1, 1)
    thickness = (float(gaps) or spacing[0]) if ndim == 2 and shape[4] > 1 else None
    return kspace_scan(data, Grid(data.shape[-ndim:], spacing[-ndim:]), notes, thickness)


def read_fastmri(file: Any) -> Scan:
    """Its k-space is ``(slices, [coils,] readout, phase)``, so the readout runs down the rows."""
    check_size("kspace", file["kspace"].shape, 16)
    data, notes, spacing, thickness = as_tensor("kspace", file["kspace"][()]), list[str](), [1.0, 1.0], None
    if not data.is_complex() or data.ndim not in (3, 4):
        raise ValueError(
            f"kspace must be complex, (slices, [coils,] rows, columns), got {data.dtype} of shape {tuple(data.shape)}"
        )
    data = data[:, None] if data.ndim == 3 else data
    if "ismrmrd_header" in file:
        encoding = _Encoding(file["ismrmrd_header"][()])
        spacing, thickness = [encoding.view[2] / data.shape[-2], encoding.view[1] / data.shape[-1]], encoding.view[0]
        data = _crop_readout(data, -2, encoding, notes)
    else:
        warnings.warn(
            "found no ismrmrd_header, so a pixel is taken as 1 mm and the readout is left as it is", stacklevel=2
        )
    return kspace_scan(data, Grid(data.shape[-2:], spacing), notes, thickness)
