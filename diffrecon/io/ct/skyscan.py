"""Bruker SkyScan folders. The format has no specification; the keys' meanings follow real logs and TIGRE's reader."""

from pathlib import Path

from diffrecon.io.ct.laboratory import Settings, frames_of, numbered, settings_in
from diffrecon.io.ct.projections import Projections


def skyscan_log(path: Path) -> Settings | None:
    return settings_in(path, ".log", "Acquisition", ["Filename Prefix"])


def read_skyscan(log: Settings) -> Projections:
    if (path := log.text("Scanning Trajectory", "ROUND")).upper() != "ROUND":
        raise ValueError(f"its Scanning Trajectory is {path}, and the log does not say how the object moved")
    files = numbered(log.path.parent, prefix := log.text("Filename Prefix", log.path.stem))
    count = round(log.number("Number Of Files"))
    count -= count - 1 not in files  # some models count a file of their own beside the projections
    frames = frames_of(
        files, range(count), prefix, (log.number("Number Of Rows", 0), log.number("Number Of Columns", 0))
    )
    near, far = log.number("Object to Source"), log.number("Camera to Source")
    if not 0 < near <= far:
        raise ValueError(f"its camera must lie beyond its object, got {far:g} and {near:g} mm from the source")
    pitch = log.number("Image Pixel Size") / 1000 * far / near  # which is calibrated, unlike the camera's
    middle = frames.shape[1] / 2
    step = log.number("Rotation Step") * (-1 if log.text("Rotation Direction").upper() == "CW" else 1)
    raw = Projections(frames, angles=[step * k for k in range(count)], angle_unit="degrees", upside_down=True)
    raw.geometry = {"spacing": pitch, "source_to_origin": near, "source_to_detector": far}
    raw.geometry["offset"] = [(log.number("Optical Axis", middle) - middle) * pitch, None]
    if log.text("Flat Field Correction", "ON").upper().startswith("ON"):
        raw.white = log.number("Reference Intensity", 0) or None
    if log.text("Geometrical Correction").upper().startswith("OFF") and (tilt := log.number("Image Rotation", 0)):
        raw.geometry["tilt"] = tilt
    raw.notes.append(f"read {count} projections, and the cone beam's geometry from {log.path.name}")
    return raw
