"""The MATLAB files of the Helsinki Tomography Challenge and the Finnish Inverse Problems Society."""

from typing import Any

import numpy as np

from diffrecon.geometry import Grid
from diffrecon.io.ct.projections import Projections, Stack

_CHALLENGE_BINS, _CHALLENGE_PIXELS = 560, 512
_NEEDED = ("angles", "pixelSizePost", "distanceSourceOrigin", "distanceSourceDetector")


def is_helsinki(value: Any) -> bool:
    return isinstance(value, dict) and {"sinogram", "parameters"} <= value.keys()


def read_helsinki(struct: dict[str, Any]) -> Projections:
    data, parameters = np.asarray(struct["sinogram"]), struct["parameters"]
    if missing := [name for name in _NEEDED if name not in parameters]:
        raise ValueError(f"its parameters lack {', '.join(missing)}")
    if data.ndim != 2:
        raise ValueError(f"its sinogram must be (views, bins), got shape {data.shape}")
    # pixelSize is the sensor's own pitch; pixelSizePost is that of the binned sinogram.
    pitch, near, far = (float(parameters[name]) for name in _NEEDED[1:])
    geometry = {
        "spacing": pitch,
        "offset": 0.0,  # its authors have centred it
        "source_to_origin": near,
        "source_to_detector": far,
    }
    grid = Grid((_CHALLENGE_PIXELS,) * 2, pitch * near / far) if data.shape[1] == _CHALLENGE_BINS else None
    angles = np.ravel(parameters["angles"]).tolist()
    return Projections(Stack.of(data), geometry=geometry, grid=grid, angles=angles, angle_unit="degrees")
