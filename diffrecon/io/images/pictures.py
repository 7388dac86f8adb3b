"""TIFF, PNG and JPEG."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from diffrecon._migrations import FORMAT_VERSION, check_version, was_sized
from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid, plane_of
from diffrecon.io._files import check_size
from diffrecon.scans import Image

TIFF, PICTURES = (".tif", ".tiff"), (".png", ".jpg", ".jpeg", ".bmp")
_LUMA = (0.299, 0.587, 0.114)
_MILLIMETRES = {"mm": 1.0, "cm": 10.0, "um": 1e-3, "micron": 1e-3, "\\u00B5m": 1e-3, "nm": 1e-6}


def _stamp(image: Image, grid: Grid, affine: Tensor | None) -> dict[str, Any]:
    place = {"spacing_mm": grid.spacing, "center": grid.center, "affine": None if affine is None else affine.tolist()}
    return {"diffrecon_format": FORMAT_VERSION, **place, "unit": image.unit, "notes": image.notes, "sized": image.sized}


def _stamped(data: Any, stamp: dict[str, Any]) -> Image:
    check_version(stamp["diffrecon_format"])
    grid = Grid(data.shape[-len(stamp["spacing_mm"]) :], stamp["spacing_mm"], stamp.get("center"))
    sized = was_sized(stamp, grid.spacing, stamp["affine"] is not None)
    return Image(data, grid, affine=stamp["affine"], unit=stamp["unit"], notes=stamp["notes"], sized=sized)


def write_tiff(path: Path, image: Image) -> None:
    import tifffile

    dy, dx = image.grid.spacing[-2:]
    options: Any = {"resolution": (10 / dx, 10 / dy), "resolutionunit": "CENTIMETER", "photometric": "minisblack"}
    tifffile.imwrite(path, image.data.numpy(force=True), metadata=_stamp(image, image.grid, image.affine), **options)


def read_tiff(path: Path) -> Image:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        check_size("the image", (len(file.series), *series.shape))
        pages = len(file.series) > 1 and all(other.shape == series.shape for other in file.series)
        data = np.stack([other.asarray() for other in file.series]) if pages else series.asarray()
        if file.shaped_metadata and "diffrecon_format" in file.shaped_metadata[0]:
            return _stamped(data, file.shaped_metadata[0])
        if page.photometric == tifffile.PHOTOMETRIC.RGB:
            data = np.moveaxis(data, series.axes.index("S") + pages, -1)[..., :3] @ np.array(_LUMA, np.float32)
        imagej = file.imagej_metadata or {}
        # Inches are left out: they describe a printed page.
        unit = _MILLIMETRES.get(imagej.get("unit", "cm" if page.resolutionunit == tifffile.RESUNIT.CENTIMETER else ""))
        dx, dy = (unit / r if unit and r else 1.0 for r in page.resolution)
        spacing = (unit * imagej["spacing"] if unit and "spacing" in imagej else dx, dy, dx)
    return Image(as_tensor("image", data), Grid(data.shape[-3:], spacing[-min(data.ndim, 3) :]), sized=bool(unit))


def write_png(path: Path, image: Image) -> None:
    from PIL import Image as Picture
    from PIL.PngImagePlugin import PngInfo

    planes = image.data.numpy(force=True).reshape(-1, *image.data.shape[-2:])
    plane = np.abs(planes[len(planes) // 2]) if np.iscomplexobj(planes) else planes[len(planes) // 2]
    low, high = np.percentile(plane, [0.1, 99.9])
    low, high = (low, high) if high > low else (plane.min(), plane.max())
    grey = np.clip((plane - low) / ((high - low) or 1), 0, 1)
    info, stamp = PngInfo(), _stamp(image, plane_of(image.grid), None)
    info.add_text("diffrecon", json.dumps(stamp | {"window": [float(low), float(high)]}))
    Picture.fromarray(np.round(255 * grey).astype(np.uint8)).save(path, "PNG", pnginfo=info)


def read_picture(path: Path) -> Image:
    """Grey levels from 0 to 1, or in the window that we wrote."""
    from PIL import Image as Picture
    from PIL import ImageOps

    with Picture.open(path) as picture:
        text, deep = picture.info.get("diffrecon"), picture.mode.startswith("I")
        upright = ImageOps.exif_transpose(picture)
        data = np.asarray(upright if deep else upright.convert("L"), np.float32) / (65535 if deep else 255)
    if text is None:
        return Image(as_tensor("image", data), Grid(data.shape), sized=False)
    low, high = (stamp := json.loads(text))["window"]
    return _stamped(low + (high - low) * data, stamp)
