"""From a camera's views to a scan."""

from typing import Any

import torch

from diffrecon.geometry import SPECTCamera
from diffrecon.io._geometry import build_geometry
from diffrecon.io.spect.camera import CameraViews
from diffrecon.scans import Scan


def camera_scan(views: CameraViews, given: Any) -> Scan:
    """``given`` is what the user says of the geometry."""
    camera = _pinhole(views, given) if given else _parallel(views)
    return Scan(views.data, camera, camera.default_grid(), "spect", **views.known)


def _parallel(views: CameraViews) -> SPECTCamera:
    bins, radius = tuple(views.data.shape[-2:]), views.radius
    if radius is None:
        radius = bins[1] * views.spacing[1] / 2  # the nearest orbit that clears the image
        views.known["notes"].append(f"found no radius, so took {radius:g} mm; it matters only with a collimator")
    return SPECTCamera(views.angles, bins, views.spacing, radius, peaks=views.peaks)


def _pinhole(views: CameraViews, given: Any) -> Any:
    """No format records the holes. The file gives the angles and the bins, unless the user does."""
    if isinstance(given, dict) and str(given.get("type")).lower() == "pinholecamera":
        known = {"angles": torch.as_tensor(views.angles).rad2deg().tolist(), "bins": list(views.data.shape[-2:])}
        given = build_geometry(known | {"spacing": list(views.spacing)} | given)
    if not hasattr(given, "holes"):
        raise ValueError("it is a finished SPECT scan, so leave out the geometry, unless that is a PinholeCamera")
    return given
