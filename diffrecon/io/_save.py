"""Writing images."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import Grid
from diffrecon.io._files import FORMAT_VERSION, PathLike, atomic
from diffrecon.io._types import Image


def _npy(path: Path, data: NDArray[Any], image: Image) -> None:
    with path.open("wb") as file:
        np.save(file, data)


def _tiff(path: Path, data: NDArray[Any], image: Image) -> None:
    import tifffile

    dy, dx = image.grid.spacing[-2:]
    metadata = {"diffrecon_format": FORMAT_VERSION, "spacing_mm": image.grid.spacing}
    options: Any = {"resolution": (10 / dx, 10 / dy), "resolutionunit": "CENTIMETER", "photometric": "minisblack"}
    tifffile.imwrite(path, data, metadata=metadata, **options)


def _png(path: Path, data: NDArray[Any], image: Image) -> None:
    from PIL import Image as Picture
    from PIL.PngImagePlugin import PngInfo

    plane = data.reshape(-1, *data.shape[-2:])
    plane = np.abs(plane[len(plane) // 2]) if np.iscomplexobj(data) else plane[len(plane) // 2]
    low, high = np.percentile(plane, [0.1, 99.9])
    low, high = (low, high) if high > low else (plane.min(), plane.max())
    grey = np.clip((plane - low) / ((high - low) or 1), 0, 1)
    info = PngInfo()
    info.add_text("diffrecon_format", str(FORMAT_VERSION))
    info.add_text("window", f"{low:.9g} {high:.9g}")
    Picture.fromarray(np.round(255 * grey).astype(np.uint8)).save(path, "PNG", pnginfo=info)


_WRITERS: dict[str, Callable[[Path, NDArray[Any], Image], None]] = {
    ".npy": _npy,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".png": _png,
}


def image_format(path: Path) -> str:
    for ending in _WRITERS:
        if path.name.lower().endswith(ending):
            return ending
    raise ValueError(f"{path}: the name must end in one of {', '.join(_WRITERS)}, got {path.suffix or 'no ending'}")


def save(path: PathLike, item: Image | Array) -> None:
    """Write an image, in the format that the name's ending selects. The file appears whole or not at all.

    ``.npy`` and ``.tif`` keep the values. ``.png`` is a picture of the middle slice, with grey levels from the 0.1th to
    the 99.9th percentile.

    Example:
        >>> dr.save("zeros.npy", dr.Image(torch.zeros(4, 4), dr.Grid((4, 4))))
    """
    path = Path(path)
    write = _WRITERS[image_format(path)]
    if not isinstance(item, Image):
        data = as_tensor("image", item)
        item = Image(data, Grid(data.shape[-2:]))
    with atomic(path) as temporary:
        write(temporary, item.data.numpy(force=True), item)
