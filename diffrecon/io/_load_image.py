"""Choosing an image reader."""

import zipfile
from pathlib import Path

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid
from diffrecon.io._arrays import ARRAYS, by_role, check_variable, main_array, read_variables
from diffrecon.io._files import PathLike, existing, is_dicom, reading
from diffrecon.io._interfile import Header, is_interfile
from diffrecon.io.images import interfile, itk, mrc, pictures
from diffrecon.io.mri.cfl import is_cfl, read_cfl_image
from diffrecon.scans import Image

NIFTI = (".nii", ".nii.gz")


def load_image(path: PathLike, *, variable: str | None = None) -> Image:
    """Read an image: NIfTI, DICOM, Interfile, MetaImage, NRRD, MRC, TIFF, PNG, JPEG, our own HDF5, or an array.

    A patient's volume is turned until columns run toward the patient's left, rows toward the back and
    slices toward the head. The image's ``affine`` keeps its exact place. DICOM values are rescaled slice by slice.

    Args:
        path: A file; for DICOM, also a folder or a zip with one series.
        variable: Which array of a ``.mat`` or ``.npz`` file holds the image.

    Example:
        >>> dr.save("eye.npy", torch.eye(4))
        >>> dr.load_image("eye.npy").data.shape
        torch.Size([4, 4])
    """
    path = existing(path)
    images = read_images(path, variable)
    if len(images) > 1:
        listed = "; ".join(f"{image.notes[0]}, shape {image.grid.shape}" for image in images)
        raise ValueError(f"{path}: expected one DICOM series, got {len(images)} ({listed}); put each in its own folder")
    return images[0]


def read_images(path: Path, variable: str | None = None) -> list[Image]:
    """The one image of a file, or each DICOM series of a folder or a zip."""
    return [image for image, _ in read_with_patients(path, variable)]


def read_with_patients(path: Path, variable: str | None = None) -> list[tuple[Image, str]]:
    """Those images, each with its patient's identifier. Only DICOM has one, and an ``Image`` never keeps it."""
    check_variable(path, variable)
    if path.is_dir() or (path.suffix.lower() == ".zip" and zipfile.is_zipfile(path)) or is_dicom(path):
        from diffrecon.io.images.dicom import read_series

        with reading(path, "DICOM"):
            return read_series(path)
    return [(_read_file(path, variable), "")]


def _read_file(path: Path, variable: str | None) -> Image:
    name = path.name.lower()
    with reading(path, "an image"):
        if name.endswith(NIFTI):
            from diffrecon.io.images.nifti import read_nifti

            return read_nifti(path)
        if name.endswith(itk.ITK):
            return itk.read_itk(path)
        if name.endswith(mrc.MRC):
            return mrc.read_volume(path)
        if is_cfl(path):
            return read_cfl_image(path)
        if name.endswith(pictures.TIFF):
            return pictures.read_tiff(path)
        if name.endswith(pictures.PICTURES):
            return pictures.read_picture(path)
        if name.endswith((".h5", ".hdf5")):
            import h5py

            from diffrecon.io.own_formats.hdf5 import is_native, read_native

            with h5py.File(path) as file:
                if not is_native(file):
                    raise ValueError("it is HDF5 that diffrecon did not write; if it is a scan, use load_scan")
                return read_native(file, Image)
        if name.endswith(ARRAYS) and not is_interfile(path):
            notes: list[str] = []
            data = as_tensor("image", main_array(read_variables(path, notes), variable))
            data = data.movedim(2, 0) if name.endswith(".mat") and data.ndim == 3 else data  # MATLAB's slices are last
            return Image(data, Grid(data.shape[-3:]), notes=notes, sized=False)
        if is_interfile(path):
            return interfile.read_image(Header(path))
        raise ValueError("expected NIfTI, DICOM, Interfile, MetaImage, NRRD, MRC, TIFF, PNG, JPEG, HDF5 or an array")


def holds_image(path: Path, variable: str | None) -> bool:
    """Whether a file is rather an image than a scan. A plain array is one if it is square."""
    import h5py

    name = path.name.lower()
    if path.is_dir():
        dicoms = [file for file in path.rglob("*") if is_dicom(file)]
        return len(dicoms) > 1 or (bool(dicoms) and holds_image(dicoms[0], None))
    if is_dicom(path):
        import pydicom

        from diffrecon.io._dicom_pixels import is_projections

        return not is_projections(pydicom.dcmread(path, stop_before_pixels=True))
    if is_interfile(path):
        return interfile.is_image(Header(path))
    if name.endswith(ARRAYS):
        variables = read_variables(path)
        if any(isinstance(value, dict) for value in variables.values()) or by_role(variables, "angles") is not None:
            return False
        array = main_array(variables, variable)
        return array.dtype.kind != "c" and array.shape[-1] == array.shape[-2]
    if name.endswith(pictures.TIFF):
        import tifffile

        with tifffile.TiffFile(path) as tiff:
            return "diffrecon_format" in tiff.pages.first.description or len(set(tiff.pages.first.shape[:2])) == 1
    if name.endswith(mrc.MRC):
        return mrc.angle_file(path) is None
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return file.attrs.get("kind") == "image"
    return name.endswith((*NIFTI, *itk.ITK, *pictures.PICTURES)) or zipfile.is_zipfile(path)
