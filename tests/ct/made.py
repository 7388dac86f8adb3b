"""Closed-form CT scans, and the files that scanners would write of them."""

import h5py
import numpy as np
import tifffile
import torch

import diffrecon as dr

WHITE = 50_000


def parts(radius, density, length=0.8):
    """A body with two inserts. No mirror image or turn maps it onto itself."""
    shape = dr.phantoms.Ellipsoid
    body = shape((0.1, -0.05, 0), (0.8, 0.7, length), density=density)
    inserts = shape((0.4, 0.2, 0.25), 0.25, density=density), shape((-0.25, -0.2, -0.2), 0.2, density=-0.6 * density)
    return dr.phantoms.Phantom([body, *inserts], unit=radius)


def parallel_lines(phantom, views, rows, bins, arc=180):
    return phantom.project(dr.ParallelBeam3D(torch.arange(views) * np.radians(arc) / views, (rows, bins))).numpy()


def counts_of(lines):
    return np.round(WHITE * np.exp(-np.asarray(lines))).astype(np.uint16)


def exchange(path, counts, flats=None, arc=180):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts, np.arange(len(counts)) * arc / len(counts)
        file["exchange/data_white"] = np.full((2, *counts.shape[1:]), WHITE) if flats is None else flats
    return path


def tiffs(folder, frames, name="view_{:04d}.tif", first=0, **options):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(folder / name.format(number), frame, **options)
    return folder


def miss(x, truth):
    return float(torch.as_tensor(x - truth).norm() / torch.as_tensor(truth).norm())


def error_of(image, phantom):
    """Within the circle that all views see."""
    y, x = image.grid.coordinates()[-2:]
    seen = torch.hypot(y[:, None], x) < 0.9 * x.max()
    return miss(image.data * seen, phantom.rasterize(image.grid) * seen)
