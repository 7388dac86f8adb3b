"""Choosing a writer."""

import errno
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import Grid
from diffrecon.io._files import PathLike, atomic
from diffrecon.io._inputs import check_no_input
from diffrecon.io._mapped import write_values
from diffrecon.io.images import interfile, pictures
from diffrecon.io.mri.cfl import write_cfl
from diffrecon.io.own_formats.phantom_table import write_table
from diffrecon.phantoms import Phantom
from diffrecon.scans import Image, Scan


def _npy(path: Path, image: Image) -> None:
    data = image.data.numpy(force=True)
    with path.open("wb") as file:
        header = {"descr": np.lib.format.dtype_to_descr(data.dtype), "fortran_order": False, "shape": data.shape}
        np.lib.format.write_array_header_1_0(file, header)
        write_values(file, data)


def _nifti(path: Path, image: Image) -> None:
    from diffrecon.io.images.nifti import write_nifti

    write_nifti(path, image)


def _dicom(path: Path, image: Image) -> None:
    from diffrecon.io.images.dicom_series import write_series

    write_series(path, image)


def _native(path: Path, item: Image | Scan) -> None:
    from diffrecon.io.own_formats.hdf5 import write_native

    write_native(path, item)


_WRITERS: dict[str, Callable[[Path, Image], None]] = {
    ".nii.gz": _nifti,
    ".nii": _nifti,
    ".h5": _native,
    ".hdf5": _native,
    ".hv": interfile.write_image,
    ".dcm": _dicom,
    ".tif": pictures.write_tiff,
    ".tiff": pictures.write_tiff,
    ".png": pictures.write_png,
    ".npy": _npy,
    ".cfl": write_cfl,
}


def image_format(path: Path) -> str:
    for ending in _WRITERS:
        if path.name.lower().endswith(ending):
            return ending
    raise ValueError(f"{path}: the name must end in one of {', '.join(_WRITERS)}, got {path.suffix or 'no ending'}")


def save(path: PathLike, item: Scan | Image | Phantom | Array) -> None:
    """Write a scan, an image or a phantom, in the format that the name's ending selects, whole or not at all.

    ``.h5`` keeps everything about a scan or an image. NIfTI, Interfile (``.hv``) and TIFF keep an image's values,
    grid, place and unit, and ``.npy`` its values. ``.png`` is a picture of the middle slice, with grey levels from
    the 0.1th to the 99.9th percentile. A phantom is a table in ``.txt``. BART's ``.cfl`` takes the
    values of an image or of Cartesian k-space.

    ``.dcm`` is a folder with a DICOM series of PET or NM. It keeps the study and the frame of reference of the DICOM
    that the image was made from, and so the patient's name, which no other format holds.

    Args:
        path: A file in a folder that exists. An earlier file of that name is replaced, but an image never replaces
            a scan, a map or a guide that the program has read.
        item: A ``dr.Scan``, a ``dr.Image`` or a phantom. A bare array counts as an image with pixels of 1 mm.

    Raises:
        OSError: If there is no room. An earlier file of that name is then as it was.

    Example:
        >>> dr.save("zeros.nii.gz", dr.Image(torch.zeros(4, 4), dr.Grid((4, 4))))
    """
    try:
        _save(Path(path), item)
    except OSError as error:
        if error.filename is not None or isinstance(error, (FileNotFoundError, FileExistsError)):
            raise
        reason = error.strerror or f"the disk may be full ({error})"  # NumPy tells only how many values it wrote
        raise OSError(error.errno or errno.ENOSPC, f"could not be written: {reason}", str(path)) from error


def _save(path: Path, item: Scan | Image | Phantom | Array) -> None:
    if isinstance(item, Scan) and path.suffix == ".cfl":
        write_cfl(path, item)
        return
    if isinstance(item, (Scan, Phantom)):
        write: Any = _native if isinstance(item, Scan) else write_table
        if path.suffix.lower() not in (endings := (".h5", ".hdf5") if isinstance(item, Scan) else (".txt", ".tsv")):
            raise ValueError(f"{path}: a {type(item).__name__}'s name must end in {' or '.join(endings)}")
        with atomic(path) as temporary:
            write(temporary, item)
        return
    ending = image_format(path)
    if isinstance(item, Image):
        for file in (path, path.with_suffix(".v")) if ending == ".hv" else (path,):
            check_no_input(file)
    else:
        data = as_tensor("image", item)
        item = Image(data, Grid(data.shape[-3:]), sized=False)
    if ending in (".hv", ".dcm", ".cfl"):  # several files, which belong together
        _WRITERS[ending](path, item)
        return
    with atomic(path) as temporary:
        _WRITERS[ending](temporary, item)
