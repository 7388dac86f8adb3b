"""MetaImage and NRRD, which ITK, RTK and 3D Slicer write."""

import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from diffrecon.geometry import plane_of
from diffrecon.io._files import check_size
from diffrecon.io._hdf5 import millimetres_in
from diffrecon.io._text import decode
from diffrecon.scans import Image

ITK = (".mha", ".mhd", ".nrrd", ".nhdr")
_SIZES = {"elementspacing", "elementsize", "spacings", "space directions"}
_LONGEST = 1 << 20  # bytes of a header
_TO_RAS = np.array([[-1], [-1], [1]])  # ITK counts toward the left, the back and the head


def read_itk(path: Path) -> Image:
    import SimpleITK

    from diffrecon.io.images.nifti import placed

    reader: Any = SimpleITK.ImageFileReader()
    reader.SetFileName(str(path))
    reader.SetImageIO("NrrdImageIO" if path.suffix.lower() in (".nrrd", ".nhdr") else "MetaImageIO")
    try:
        reader.ReadImageInformation()
        check_size("the image", (*reader.GetSize(), reader.GetNumberOfComponents()), 8)
        file = reader.Execute()
    except RuntimeError as error:  # which names ITK's own source, and no cause
        raise ValueError("it is damaged or cut short, or its data file is missing") from error
    ndim, values = file.GetDimension(), SimpleITK.GetArrayFromImage(file)
    if file.GetNumberOfComponentsPerPixel() > 1 and not np.iscomplexobj(values):
        values = np.moveaxis(values, -1, 0)  # as the times of a sequence are stored
    if ndim == 2:
        values = values[..., None, :, :]
    axes, affine = min(ndim, 3), np.diag([1.0, 1.0, file.GetSpacing()[0], 1.0])
    affine[:axes, :axes] = (np.reshape(file.GetDirection(), (ndim, ndim)) * file.GetSpacing())[:axes, :axes]
    affine[:axes, 3] = file.GetOrigin()[:axes]
    header, length = _header(path)
    _check_packing(path, header, length)
    affine[:3] *= _TO_RAS * _millimetres(header)
    image = placed(values.T, affine, sized=bool(header.keys() & _SIZES))
    if ndim == 2:
        image.data, image.grid = image.data[..., 0, :, :], plane_of(image.grid)
    return image


def _header(path: Path) -> tuple[dict[str, str], int]:
    """Its fields and its length, for what ITK passes over. MetaImage's ends with its data file, and NRRD's in a gap."""
    with path.open("rb") as file:
        start = file.read(_LONGEST)
    end = re.search(rb"(?i)ElementDataFile *=.*\n|\n\r?\n|\Z", start).end()  # type: ignore[union-attr]
    fields = re.findall(r"(?m)^(\w[\w ]*?) *[:=] *(.*?)\s*$", decode(start[:end]))
    return {key.lower(): value for key, value in fields}, end


def _millimetres(header: dict[str, str]) -> float:
    units = set(re.findall(r'"([^"]+)"', header.get("space units") or header.get("units", ""))[:3]) or {"mm"}
    lengths = {length for unit in units if (length := millimetres_in(unit.lower())) is not None}
    if len(lengths) != 1:
        raise ValueError(f"its axes must have one known unit of length, got {', '.join(sorted(units))}")
    return lengths.pop()


def _check_packing(path: Path, header: dict[str, str], length: int) -> None:
    """ITK does not look at the checksum of compressed values."""
    if header.get("compresseddata", "").lower() != "true" and header.get("encoding") not in ("gz", "gzip"):
        return
    name = header.get("elementdatafile") or header.get("data file") or header.get("datafile", "LOCAL")
    if name == "LOCAL" or (path.parent / name).is_file():
        packed = path.read_bytes()[length:] if name == "LOCAL" else (path.parent / name).read_bytes()
        try:
            zlib.decompress(packed, 32 + zlib.MAX_WBITS)  # with either kind of header
        except zlib.error as error:
            raise ValueError(f"its compressed values are damaged ({error})") from error
