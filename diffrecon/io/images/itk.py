"""MetaImage and NRRD, which ITK, RTK and 3D Slicer write."""

from pathlib import Path
from typing import Any

import numpy as np

from diffrecon.geometry import plane_of
from diffrecon.io._files import check_size
from diffrecon.scans import Image

ITK = (".mha", ".mhd", ".nrrd", ".nhdr")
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
    except RuntimeError as error:  # whose first lines name ITK's own source
        raise ValueError(
            f"it is damaged, or its data file is missing ({str(error).strip().splitlines()[-1]})"
        ) from None
    ndim, values = file.GetDimension(), SimpleITK.GetArrayFromImage(file)
    if file.GetNumberOfComponentsPerPixel() > 1 and not np.iscomplexobj(values):
        values = np.moveaxis(values, -1, 0)  # as the times of a sequence are stored
    if ndim == 2:
        values = values[..., None, :, :]
    axes, affine = min(ndim, 3), np.diag([1.0, 1.0, file.GetSpacing()[0], 1.0])
    affine[:axes, :axes] = (np.reshape(file.GetDirection(), (ndim, ndim)) * file.GetSpacing())[:axes, :axes]
    affine[:axes, 3] = file.GetOrigin()[:axes]
    affine[:3] *= _TO_RAS
    image = placed(values.T, affine)
    if ndim == 2:
        image.data, image.grid = image.data[..., 0, :, :], plane_of(image.grid)
    return image
