"""The MATLAB files of the Helsinki Tomography Challenge and the Finnish Inverse Problems Society."""

from typing import Any

from diffrecon._tensors import as_tensor
from diffrecon.geometry import FanBeam, Grid
from diffrecon.io._ct import axis_offset
from diffrecon.io._types import Scan

_CHALLENGE_BINS, _CHALLENGE_PIXELS = 560, 512


def is_helsinki(value: Any) -> bool:
    return isinstance(value, dict) and {"sinogram", "parameters"} <= value.keys()


def read_helsinki(struct: dict[str, Any], center: float | None) -> Scan:
    data, parameters = as_tensor("sinogram", struct["sinogram"]).float(), struct["parameters"]
    needed = ("angles", "pixelSizePost", "distanceSourceOrigin", "distanceSourceDetector")
    if missing := [name for name in needed if name not in parameters]:
        raise ValueError(f"its parameters lack {', '.join(missing)}")
    if data.ndim != 2:
        raise ValueError(f"its sinogram must be (views, bins), got shape {tuple(data.shape)}")
    # pixelSize is the sensor's own pitch; pixelSizePost is that of the binned sinogram.
    degrees, pitch, near, far = (parameters[name] for name in needed)
    bins = data.shape[1]
    offset = 0.0 if center is None else axis_offset(center, bins, pitch)
    geometry = FanBeam(as_tensor("angles", degrees).double().deg2rad(), bins, pitch, near, far, offset)
    side = _CHALLENGE_PIXELS if bins == _CHALLENGE_BINS else bins
    return Scan(data, geometry, Grid((side, side), pitch * near / far))
