"""NIfTI, and the turn that brings any patient's volume into our axes."""

import json
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel import orientations

from diffrecon._migrations import was_sized
from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid, plane_of
from diffrecon.io._files import check_size
from diffrecon.io._mapped import write_values
from diffrecon.io._stamp import stamp_of, unit_and_notes
from diffrecon.scans import Image, has_place, is_sheared, placement_of

_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_COMMENT = 6  # the code of a NIfTI extension that holds text
_ROUNDED = 1e-6  # mm; a header holds single precision, for which allclose allows by itself
_SHEARED = "its voxels are sheared, as by a tilted gantry; the affine holds that, and resample undoes it"


def placed(data: Any, affine: Any, **details: Any) -> Image:
    """An image from data ``(i, j, k, ...)`` and their affine to right, anterior, superior."""
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine[:3, :3])) < 1e-30:
        raise ValueError("its orientation is degenerate")
    turn = orientations.ornt_transform(nibabel.io_orientation(affine), orientations.axcodes2ornt("LPS"))
    affine = affine @ orientations.inv_ornt_aff(turn, data.shape[:3])
    return _as_stored(orientations.apply_orientation(data, turn), affine, **details)


def _as_stored(data: Any, affine: Any, **details: Any) -> Image:
    data = data.T
    spacing = np.linalg.norm(affine[:3, :3], axis=0)[::-1]
    image = Image(as_tensor("image", data), Grid(data.shape[-3:], spacing.tolist()), affine=affine, **details)
    if is_sheared(image) and _SHEARED not in image.notes:
        image.notes.append(_SHEARED)
    return image


def _doubts(header: Any) -> list[str]:
    if not header["sform_code"] and not header["qform_code"]:
        return ["it gives no orientation, so left and right may be swapped"]
    if header["sform_code"] and header["qform_code"]:
        corner = [*header.get_data_shape(), 1, 1][:3]
        apart = np.abs(header.get_sform() - header.get_qform()) @ [*corner, 1]
        if apart.max() > max(header.get_zooms()[:3]):
            return [f"took the place from its sform; its qform differs by up to {apart.max():.3g} mm"]
    return []


def _stamp(file: Any) -> dict[str, Any]:
    """Ours, without what it says of the grid if the voxels have been moved, cut or given another size since."""
    texts = (e.get_content().rstrip(b"\0") for e in file.header.extensions if e.get_code() == _COMMENT)
    stamp: Any = next((json.loads(text) for text in texts if text.startswith(b'{"diffrecon_format"')), {})
    same_shape = stamp.get("shape", [*file.shape])[:3] == [*file.shape, 1][:3]
    if same_shape and np.allclose(stamp.get("affine", file.affine), file.affine, atol=_ROUNDED):
        return stamp
    return {key: value for key, value in stamp.items() if key not in ("center", "sized")} | {"sized": True}


def read_nifti(path: Path) -> Image:
    file: Any = nibabel.load(path)
    check_size("the image", file.shape, 8)
    stamp, data, affine = _stamp(file), np.asarray(file.dataobj), file.affine.copy()
    data = data.astype(np.float32) if file.get_data_dtype().kind in "iu" else data
    affine[:3] *= _MILLIMETRES.get(file.header.get_xyzt_units()[0], 1)
    planar = stamp.get("ndim", data.ndim) == 2
    while data.ndim > 3 and data.shape[-1] == 1 and not stamp:
        data = data[..., 0]
    details = unit_and_notes(stamp, data)
    details["notes"] += _doubts(file.header)
    for arrange in (placed, _as_stored):
        image = arrange(np.atleast_3d(data), affine, **details)
        if planar and image.grid.shape[0] == 1:
            image.data, image.grid = image.data[..., 0, :, :], plane_of(image.grid)
        image.grid = Grid(image.grid.shape, image.grid.spacing, stamp.get("center"))
        if "center" not in stamp or has_place(image):  # else the turn has hidden how our image lay in its scanner
            break
    image.sized = was_sized(stamp, image.grid.spacing, not stamp or has_place(image))
    return image


def write_nifti(path: Path, image: Image) -> None:
    data = image.data.numpy(force=True)
    data = data[..., None, :, :] if image.grid.ndim == 2 else data
    file = nibabel.Nifti1Image(data.T, affine := placement_of(image).numpy())
    file.set_sform(file.affine, "scanner")
    file.set_qform(file.affine, "unknown" if is_sheared(image) else "scanner")  # which holds no shear
    file.header.set_xyzt_units("mm")
    stamp = stamp_of(image, data) | {"ndim": image.grid.ndim, "center": image.grid.center, "sized": image.sized}
    stamp |= {"shape": file.shape, "affine": affine.tolist()}
    file.header.extensions.append(nibabel.nifti1.Nifti1Extension(_COMMENT, json.dumps(stamp).encode()))
    file.update_header()
    file.header.set_slope_inter(1, 0)
    with nibabel.openers.Opener(str(path), "wb") as opened:  # nibabel.save would touch a mapped volume all at once
        file.header.write_to(opened.fobj)
        write_values(opened.fobj, data)
