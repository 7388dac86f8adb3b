"""The facts that ``info`` prints."""

import importlib.metadata
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import diffrecon as dr
from diffrecon._kernels import backends
from diffrecon.io import holds_image, is_cone, opened_cone, reading, stack_layout
from diffrecon.learning import model_metadata, model_path, shipped_models
from diffrecon.reconstruction import Options, located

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
    path, options = located(path, Options({}, **flags))
    if kind is None and not options["geometry"]["geometry"] and options["flats"] is None:
        with reading(path, "a scan or an image"):
            kind = "image" if holds_image(path, options["variable"]) else "scan"
    if kind == "image":
        image = dr.load_image(path, variable=options["variable"])
        facts = {"kind": "image", **_contents(image.data, image.grid), "unit": image.unit}
        facts["affine"] = None if image.affine is None else image.affine[:3].round(decimals=3).tolist()
        return facts | {"frames": image.frames and repr(image.frames), "notes": image.notes}
    stack, entry = stack_layout(path, options["geometry"], options["variable"])
    is_large = stack is not None and math.prod(stack) > _LARGE
    if is_large and is_cone(stack, entry):
        with opened_cone(path, scratch=None, **options | {"stripes": None}) as cone:
            facts = {"kind": "scan", "modality": cone.survey.modality, "geometry": repr(cone.geometry)}
            facts |= _contents(cone.survey.data, cone.grid) | {"shape": cone.geometry.shape}
            return facts | {"corrections": None, "notes": [*cone.survey.notes, "read only some of the rows and views"]}
    sample = is_large and not entry.keys() & {"type", "source_to_origin"}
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
