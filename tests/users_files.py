"""Small files with the names that the manual's examples use, as a user's scanners would have written them."""

import numpy as np
import torch

import diffrecon as dr
from tests.ct import made as ct
from tests.ct.test_folders import frames, nikon
from tests.io.test_images import write_slice
from tests.io.test_interfile import write_sinogram
from tests.io.test_mri_trajectories import write as write_trajectories
from tests.io.test_nm import write_nm
from tests.mri import made as mri


def _ct(folder):
    body = ct.parts(9.0, 0.1)
    ct.exchange(folder / "scan.h5", ct.counts_of(ct.parallel_lines(body, 40, 2, 24)))
    ct.tiffs(folder / "projections", ct.counts_of(ct.parallel_lines(body, 60, 8, 24, arc=360)))
    nikon(folder / "micro-ct", frames(4, 90))


def _emission(folder):
    """A cylinder of water, which is evenly active in PET, and a mask of its middle."""
    water = np.hypot(*np.mgrid[-15.5:16, -15.5:16]) < 10
    (folder / "ct").mkdir()
    for z in range(-60, 61, 10):
        place = {"ImagePositionPatient": [-62, -62, z], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
        write_slice(folder / "ct" / f"{z}.dcm", 100 * water, RescaleSlope=10, RescaleIntercept=-1000, **place)
    anatomy = dr.load_image(folder / "ct")
    middle = torch.zeros(anatomy.grid.shape)
    middle[5:8, 13:19, 13:19] = 1
    dr.save(folder / "lesion-mask.nii.gz", dr.Image(middle, anatomy.grid, affine=anatomy.affine))
    write_nm(folder / "nm.dcm")

    s = 100 * np.sin(np.pi * np.arange(-23, 24) / 96)
    chords = 2 * np.sqrt(np.clip(40**2 - s**2, 0, None))
    keys = {"!matrix size [2]": 48, "!matrix size [1]": 47, "number of detectors per ring": 96}
    keys |= {"image duration (sec)[1]": 100, "isotope name": "^18^Fluorine", "applied corrections": "{None}"}
    counts = np.broadcast_to(10 * chords * np.exp(-0.0096 * chords), (7, 48, 47))
    write_sinogram(folder, counts.round(), **keys, **{"name of data file": "pet.s"}).rename(folder / "pet.hs")
    (folder / "scan.s").rename(folder / "pet.s")
    heights = np.array([0.5, 1.5, 0, 1, 2, 0.5, 1.5])[:, None, None]  # of the planes, in rings
    for number in (1, 2):  # the activity rises along the bed, which shows its direction
        own = {"name of data file": f"bed{number}.s", "start horizontal bed position (mm)": 30 * number}
        write_sinogram(folder, (counts * (heights + number) ** 2).round(), **keys, **own).rename(
            folder / f"bed{number}.hs"
        )
        (folder / "scan.s").rename(folder / f"bed{number}.s")


def _mri(folder):
    y = mri.noisy(mri.fft(mri.coils((32, 32)) * mri.head((32, 32))))
    mri.write(folder, [mri.space((32, 32, 1))], [mri.line(y[:, row], row) for row in range(32)])
    grid = dr.Grid((32, 32), 3.0)
    k = dr.mri.spiral_trajectory(grid, interleaves=8)
    spirals = dr.MRI(grid, trajectory=k)(torch.as_tensor(mri.head(grid.shape)))[0]
    lines = [(samples[None], places * torch.tensor([3, -3]), {}) for samples, places in zip(spirals, k)]
    write_trajectories(folder / "spiral.h5", grid, lines, "spiral")
    np.save(folder / "hertz.npy", np.full(grid.shape, 5.0))


def write_all(folder):
    for write in (_ct, _emission, _mri):
        write(folder)
