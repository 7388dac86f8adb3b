"""Made-up scans, and ISMRMRD files of them by the format's own package."""

import ismrmrd
import numpy as np
import torch
from ismrmrd import xsd

import diffrecon as dr


def head(shape):
    """Ellipsoids with sharp edges, which reach 0.8 of the field."""
    *_, y, x = places = np.meshgrid(*((np.arange(n) - n // 2) / (n / 2) for n in shape), indexing="ij")
    inside = sum(axis**2 for axis in places) < 0.64
    return inside * (1 - 0.6 * (np.hypot(x - 0.2, y + 0.2) < 0.25) + 0.5 * ((abs(y - 0.3) < 0.08) & (abs(x) < 0.4)))


def coils(shape, count=4):
    *others, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    turns = np.linspace(0, 2 * np.pi, count, endpoint=False).reshape(-1, *[1] * len(shape)) + 0.4
    toward = x * np.cos(turns) + y * np.sin(turns) + 0.5 * sum(others) * np.cos(2 * turns)
    maps = np.exp((1.3 + 0.7j) * toward + 1j * turns)
    return maps / np.linalg.norm(maps, axis=0)


def fft(x, ndim=2, inverse=False):
    axes, transform = tuple(range(-ndim, 0)), np.fft.ifftn if inverse else np.fft.fftn
    return np.fft.fftshift(transform(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def noisy(y, deviation=1e-3):
    random = np.random.default_rng(0)
    return (y + deviation * (random.normal(size=y.shape) + 1j * random.normal(size=y.shape))).astype(np.complex64)


def scan_of(y, ndim=2, **known):
    mask = torch.from_numpy(y != 0).any(-ndim - 1, keepdim=True)
    return dr.Scan(y, dr.KSpace(y.shape[-ndim - 1 :], mask), dr.Grid(y.shape[-ndim:]), **known)


def space(encoded, view=None, wanted=None, wanted_view=None, trajectory="cartesian", centre=None, **more):
    """Sizes are (x, y, z), and pixels 4 mm unless a view is given."""

    def one(sizes, lengths):
        lengths = lengths or [4 * n for n in sizes]
        matrix, field = (dict(zip("xyz", values)) for values in (sizes, lengths))
        return xsd.encodingSpaceType(matrixSize=xsd.matrixSizeType(**matrix), fieldOfView_mm=xsd.fieldOfViewMm(**field))

    limits = xsd.encodingLimitsType(kspace_encoding_step_1=centre and xsd.limitType(center=centre))
    spaces = {
        "encodedSpace": one(encoded, view),
        "reconSpace": one(wanted or encoded, wanted_view or (None if wanted else view)),
    }
    return xsd.encodingType(**spaces, encodingLimits=limits, trajectory=xsd.trajectoryType(trajectory), **more)


def line(samples, row=0, *flags, k=None, user=0, **fields):
    made = ismrmrd.Acquisition.from_array(np.complex64(samples), None if k is None else np.float32(k))
    for name, value in ({"center_sample": samples.shape[1] // 2, "kspace_encode_step_1": row} | fields).items():
        setattr(made.idx if hasattr(made.idx, name) else made, name, value)
    made.idx.user[2], made.read_dir[0], made.phase_dir[1], made.slice_dir[2] = user, 1, 1, 1
    for flag in flags:
        made.set_flag(getattr(ismrmrd, f"ACQ_IS_{flag}"))
    return made


def write(folder, spaces, lines):
    field = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_500_000)
    with ismrmrd.File(str(folder / "raw.h5"), "w") as file:
        file["dataset"].header = xsd.ismrmrdHeader(experimentalConditions=field, encoding=spaces)
        file["dataset"].acquisitions = lines
    return folder / "raw.h5"
