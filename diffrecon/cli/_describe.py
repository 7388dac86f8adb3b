"""The facts that ``info`` prints."""

import importlib.metadata
import math
import zipfile
from pathlib import Path
from typing import Any

import h5py
import torch
from torch import Tensor

import diffrecon as dr
from diffrecon._kernels import backends
from diffrecon.io._arrays import ARRAYS, by_role, main_array, read_variables
from diffrecon.io._files import is_dicom, reading
from diffrecon.io._interfile import Header, is_interfile
from diffrecon.io._load_image import NIFTI
from diffrecon.io._load_scan import stack_layout
from diffrecon.io.images.interfile import is_image
from diffrecon.io.images.pictures import PICTURES, TIFF
from diffrecon.learning.storage.model_file import model_metadata, model_path, shipped_models
from diffrecon.reconstruction import _correct as _scans

_LARGE = 1 << 27  # values in a stack of which only the middle is read


def installation() -> dict[str, Any]:
    from diffrecon._kernels.cpu.vector import PERMUTE_LANES

    vectors = {16: "AVX-512", 8: "AVX2", 0: "portable vectors"}[PERMUTE_LANES]
    devices = {"cpu": f"{torch.get_num_threads()} threads, {vectors}"}
    devices |= {f"cuda:{k}": torch.cuda.get_device_name(k) for k in range(torch.cuda.device_count())}
    devices |= {"mps": "Apple GPU"} if torch.backends.mps.is_available() else {}
    triton = importlib.metadata.version("triton") if backends.has_triton() else "is not installed"
    return {
        "diffrecon": dr.__version__,
        "back ends": [f"numba {importlib.metadata.version('numba')}", f"triton {triton}", f"torch {torch.__version__}"],
        "devices": [
            f"{name} ({what}) uses {backends.choose('auto', torch.device(name))}" for name, what in devices.items()
        ],
        "models": list(shipped_models()),
        "data sets": [f"{name}: {dr.datasets.credit(name)}" for name in dr.datasets.names()],
    }


def _holds_image(path: Path, variable: str | None) -> bool:
    name = path.name.lower()
    if path.is_dir():
        dicoms = [file for file in path.rglob("*") if is_dicom(file)]
        return len(dicoms) > 1 or (bool(dicoms) and _holds_image(dicoms[0], None))
    if is_dicom(path):
        import pydicom

        from diffrecon.io._dicom_pixels import is_projections

        return not is_projections(pydicom.dcmread(path, stop_before_pixels=True))
    if is_interfile(path):
        return is_image(Header(path))
    if name.endswith(ARRAYS):
        variables = read_variables(path)
        if any(isinstance(value, dict) for value in variables.values()) or by_role(variables, "angles") is not None:
            return False
        array = main_array(variables, variable)
        return array.dtype.kind != "c" and array.shape[-1] == array.shape[-2]
    if name.endswith(TIFF):
        import tifffile

        with tifffile.TiffFile(path) as tiff:
            return "diffrecon_format" in tiff.pages.first.description or len(set(tiff.pages.first.shape[:2])) == 1
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return file.attrs.get("kind") == "image"
    return name.endswith((*NIFTI, *PICTURES)) or zipfile.is_zipfile(path)


def _contents(data: Tensor, grid: dr.Grid) -> dict[str, Any]:
    values = data.abs() if data.is_complex() else data
    spread = f", {values.min():.4g} to {values.max():.4g}" if data.numel() else ""
    spread += " in magnitude" if spread and data.is_complex() else ""
    return {
        "shape": tuple(data.shape),
        "values": f"{str(data.dtype).removeprefix('torch.')}{spread}",
        "grid": grid.shape,
        "spacing in mm": tuple(round(step, 6) for step in grid.spacing),
    }


def file(path: Path, kind: str | None, flags: dict[str, Any]) -> dict[str, Any]:
    if path.suffix == ".safetensors" or (str(path) in shipped_models() and not path.exists()):
        metadata = model_metadata(model_path(path))
        return {
            "kind": "model",
            "format version": int(metadata["diffrecon_format"]),
            "description": metadata["description"] or None,
            "solver": metadata["solver"],
        }
    path, options = _scans.located(path, flags)
    if kind is None and not options["geometry"]["geometry"] and options["flats"] is None:
        with reading(path, "a scan or an image"):
            kind = "image" if _holds_image(path, options["variable"]) else "scan"
    if kind == "image":
        image = dr.load_image(path, variable=options["variable"])
        return {"kind": "image", **_contents(image.data, image.grid), "unit": image.unit, "notes": image.notes}
    stack, entry = stack_layout(path, options["geometry"], options["variable"])
    sample = stack is not None and math.prod(stack) > _LARGE and not entry.keys() & {"type", "source_to_origin"}
    scan = dr.load_scan(path, **options, rows=slice(stack[1] // 2, stack[1] // 2 + 1) if stack and sample else None)
    corrections = [
        name
        for name in ("background", "blank", "attenuation", "normalization", "calibration", "field_map")
        if getattr(scan, name) is not None
    ]
    facts = {
        "kind": "scan",
        "modality": scan.modality,
        "geometry": repr(scan.geometry),
        **_contents(scan.data, scan.grid),
    }
    if scan.frames is not None:
        facts["frames"] = repr(scan.frames)
    if stack and sample:
        facts["shape"] = (stack[1], stack[0], stack[2])
        scan.notes.append("read only the middle slice")
    return facts | {"corrections": ", ".join(corrections) or None, "notes": scan.notes}
