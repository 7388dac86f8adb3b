"""From a camera's views to a scan."""

from diffrecon.geometry import SPECTCamera
from diffrecon.io.spect.camera import CameraViews
from diffrecon.scans import Scan


def camera_scan(views: CameraViews) -> Scan:
    bins, radius = tuple(views.data.shape[-2:]), views.radius
    if radius is None:
        radius = bins[1] * views.spacing[1] / 2  # the nearest orbit that clears the image
        views.known["notes"].append(f"found no radius, so took {radius:g} mm; it matters only with a collimator")
    camera = SPECTCamera(views.angles, bins, views.spacing, radius)
    return Scan(views.data, camera, camera.default_grid(), "spect", **views.known)
