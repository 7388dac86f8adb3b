"""TIFF, PNG and JPEG."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from diffrecon._migrations import was_sized
from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid, plane_of
from diffrecon.io._files import check_size
from diffrecon.io._mapped import blocks
from diffrecon.io._stamp import is_of, stamp_of, unit_and_notes
from diffrecon.scans import Image

TIFF, PICTURES = (".tif", ".tiff"), (".png", ".jpg", ".jpeg", ".bmp")
_ROUNDED = 1e-3  # of a pixel's size, which TIFF holds as a fraction
_CLASSIC = 2**32 - 2**25  # bytes of pixels that fit a TIFF with 32-bit offsets, beside its tags
_LUMA = (0.299, 0.587, 0.114)
_MILLIMETRES = {"mm": 1.0, "cm": 10.0, "um": 1e-3, "micron": 1e-3, "\\u00B5m": 1e-3, "nm": 1e-6}


def _stamp(image: Image, values: Any, grid: Grid, affine: Tensor | None) -> dict[str, Any]:
    place = {"spacing_mm": grid.spacing, "center": grid.center, "affine": None if affine is None else affine.tolist()}
    return stamp_of(image, values) | place | {"grid_shape": grid.shape, "sized": image.sized}


def _stamped(image: Image, stamp: dict[str, Any], values: Any) -> Image:
    """The image as other programs see it, with what still holds of our stamp. ``values`` are those in the file."""
    image, spacing = replace(image, **unit_and_notes(stamp, values)), stamp["spacing_mm"]
    shape = image.data.shape[-len(spacing) :]
    resized = image.sized and not np.allclose(image.grid.spacing[-2:], spacing[-2:], _ROUNDED, 0)
    if resized or list(shape) != stamp.get("grid_shape", list(shape)):
        return image
    sized = was_sized(stamp, spacing, stamp["affine"] is not None)
    return replace(image, grid=Grid(shape, spacing, stamp.get("center")), affine=stamp["affine"], sized=sized)


def write_tiff(path: Path, image: Image) -> None:
    import tifffile

    (dy, dx), data = image.grid.spacing[-2:], image.data.numpy(force=True)
    options: Any = {"resolution": (10 / dx, 10 / dy), "resolutionunit": "CENTIMETER", "photometric": "minisblack"}
    stamp = _stamp(image, data, image.grid, image.affine)
    options |= {"shape": data.shape, "dtype": data.dtype, "bigtiff": data.nbytes > _CLASSIC, "metadata": stamp}
    planes = (plane for block in blocks(data) for plane in block)
    end = sum(tifffile.imwrite(path, planes, returnoffset=True, **options) or ())
    if path.stat().st_size < end:  # NumPy overlooks it if the last bytes find no room
        raise OSError("its end is missing")


def check_whole(file: Any) -> None:
    """Of a file that was cut short, tifffile gives the pages that it finds."""
    count = len(file.pages)
    file.filehandle.seek(file.pages.next_page_offset)
    if any(file.filehandle.read(file.tiff.offsetsize)):
        raise ValueError(f"it was cut short: the page after number {count} lies beyond its end")


def read_tiff(path: Path) -> Image:
    import tifffile

    with tifffile.TiffFile(path) as file:
        check_whole(file)
        series, page = file.series[0], file.pages.first
        check_size("the image", (len(file.series), *series.shape))
        pages = len(file.series) > 1 and all(other.shape == series.shape for other in file.series)
        data = np.stack([other.asarray() for other in file.series]) if pages else series.asarray()
        if page.photometric == tifffile.PHOTOMETRIC.RGB:
            data = np.moveaxis(data, series.axes.index("S") + pages, -1)[..., :3] @ np.array(_LUMA, np.float32)
        imagej, stamp = file.imagej_metadata or {}, (file.shaped_metadata or [{}])[0]
        # Inches are left out: they describe a printed page.
        unit = _MILLIMETRES.get(imagej.get("unit", "cm" if page.resolutionunit == tifffile.RESUNIT.CENTIMETER else ""))
        dx, dy = (unit / r if unit and r else 1.0 for r in page.resolution)
        spacing = (unit * imagej["spacing"] if unit and "spacing" in imagej else dx, dy, dx)
    image = Image(as_tensor("image", data), Grid(data.shape[-3:], spacing[-min(data.ndim, 3) :]), sized=bool(unit))
    return _stamped(image, stamp, data) if "diffrecon_format" in stamp else image


def write_png(path: Path, image: Image) -> None:
    from PIL import Image as Picture
    from PIL.PngImagePlugin import PngInfo

    planes = image.data.numpy(force=True).reshape(-1, *image.data.shape[-2:])
    plane = np.abs(planes[len(planes) // 2]) if np.iscomplexobj(planes) else planes[len(planes) // 2]
    low, high = np.percentile(plane, [0.1, 99.9])
    low, high = (low, high) if high > low else (plane.min(), plane.max())
    grey = np.round(255 * np.clip((plane - low) / ((high - low) or 1), 0, 1)).astype(np.uint8)
    info, stamp = PngInfo(), _stamp(image, grey, plane_of(image.grid), None)
    info.add_text("diffrecon", json.dumps(stamp | {"window": [float(low), float(high)]}))
    Picture.fromarray(grey).save(path, "PNG", pnginfo=info)


def read_picture(path: Path) -> Image:
    """Grey levels from 0 to 1, or in the window that we wrote."""
    from PIL import Image as Picture
    from PIL import ImageOps

    with Picture.open(path) as picture:
        text, deep = picture.info.get("diffrecon"), picture.mode.startswith("I")
        upright = ImageOps.exif_transpose(picture)
        grey = np.asarray(upright if deep else upright.convert("L"), np.float32)
    stamp = json.loads(text or "{}")
    low, high = stamp["window"] if stamp and is_of(stamp, grey) else (0, 1)
    image = Image(
        as_tensor("image", low + (high - low) * (grey / (65535 if deep else 255))), Grid(grey.shape), sized=False
    )
    return _stamped(image, stamp, grey) if stamp else image
