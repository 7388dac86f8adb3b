"""A measured spiral scan of a phantom in a sloping field, with and without its field map.

The scan is under the GPL, so dr.datasets does not offer it. Copy OCTOPUS/Examples/sample_data from
github.com/imr-framework/OCTOPUS to $DIFFRECON_DATA/mri-spiral.
"""

import math
import os
from pathlib import Path

import nibabel
import numpy as np
import scipy.io
import torch
from scipy.ndimage import distance_transform_edt

import diffrecon as dr
from experiments.runner import Result, main

DWELL = 0.01  # ms
MIDDLE = (slice(36, 156), slice(36, 156))


def measured_spiral(folder: Path) -> dr.Scan:
    y = torch.from_numpy(scipy.io.loadmat(folder / "rawdata_spiral.mat")["dat"]).permute(2, 1, 0)
    k = torch.view_as_real(torch.from_numpy(np.load(folder / "ktraj.npy").T)).float() / 1000
    density = torch.from_numpy(scipy.io.loadmat(folder / "dcf.mat")["dcf_out"].T).float()
    hertz = nibabel.load(folder / "fieldmap_unwrapped.nii.gz").get_fdata().T / (2 * math.pi)
    # The map is zero outside the phantom, and that step would draw an edge of its own.
    hertz = hertz[*distance_transform_edt(hertz == 0, return_distances=False, return_indices=True)]
    space = dr.KSpace(y.shape, trajectory=k, times=DWELL * torch.arange(k.shape[1]), density=density)
    return dr.Scan(y, space, dr.Grid((192, 192), 2.0), "mri", field_map=torch.from_numpy(hertz).float())


def sharpness(image: torch.Tensor) -> float:
    """The mean of the steepest 2% of the slopes, over the mean value."""
    slopes = torch.hypot(*torch.gradient(image[MIDDLE])).flatten()
    return float(slopes.topk(len(slopes) // 50).values.mean() / image[MIDDLE].mean())


@torch.no_grad()
def run(small: bool) -> Result:
    scan = measured_spiral(Path(os.environ.get("DIFFRECON_DATA", ".")).expanduser() / "mri-spiral")
    A, shifts = scan.projector(), range(400, 500, 100) if small else range(-800, 900, 100)

    def image(hertz: torch.Tensor | float | None) -> torch.Tensor:
        return dr.FBP()(scan.data, A.replace(field_map=hertz)).abs()

    images = {"no map": image(None), "the map": image(scan.field_map)}
    for name, hertz in (("no map", 0.0), ("the map", scan.field_map)):
        tried = {shift: image(hertz + shift) for shift in shifts}
        best = max(tried, key=lambda shift, tried=tried: sharpness(tried[shift]))
        images[f"{name}, {best:+} Hz"] = tried[best]
    numbers = {name: sharpness(x) for name, x in images.items()}
    rows = [[name[0].upper() + name[1:], f"{value:.2f}"] for name, value in numbers.items()]
    return Result(
        ["With", "Sharpness"], rows, dr.plot.images({name: x[MIDDLE] / x.max() for name, x in images.items()}), numbers
    )


if __name__ == "__main__":
    main(run, shows_figure=False)  # the scan is under the GPL, so the docs hold no picture of it
