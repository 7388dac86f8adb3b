"""Choosing a writer."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import Grid
from diffrecon.io import _interfile_image, _pictures
from diffrecon.io._files import PathLike, atomic
from diffrecon.io._types import Image


def _npy(path: Path, image: Image) -> None:
    with path.open("wb") as file:
        np.save(file, image.data.numpy(force=True))


def _nifti(path: Path, image: Image) -> None:
    from diffrecon.io._nifti import write_nifti

    write_nifti(path, image)


_WRITERS: dict[str, Callable[[Path, Image], None]] = {
    ".nii.gz": _nifti,
    ".nii": _nifti,
    ".hv": _interfile_image.write_image,
    ".tif": _pictures.write_tiff,
    ".tiff": _pictures.write_tiff,
    ".png": _pictures.write_png,
    ".npy": _npy,
}


def image_format(path: Path) -> str:
    for ending in _WRITERS:
        if path.name.lower().endswith(ending):
            return ending
    raise ValueError(f"{path}: the name must end in one of {', '.join(_WRITERS)}, got {path.suffix or 'no ending'}")


def save(path: PathLike, item: Image | Array) -> None:
    """Write an image, in the format that the name's ending selects. The file appears whole or not at all.

    NIfTI, Interfile (``.hv``) and TIFF keep the values and the grid, and ``.npy`` the values. ``.png`` is a picture of
    the middle slice, with grey levels from the 0.1th to the 99.9th percentile.

    Example:
        >>> dr.save("zeros.nii.gz", dr.Image(torch.zeros(4, 4), dr.Grid((4, 4))))
    """
    path = Path(path)
    ending = image_format(path)
    if not isinstance(item, Image):
        data = as_tensor("image", item)
        item = Image(data, Grid(data.shape[-3:]))
    if ending == ".hv":  # two files, which name each other
        _WRITERS[ending](path, item)
        return
    with atomic(path) as temporary:
        _WRITERS[ending](temporary, item)
