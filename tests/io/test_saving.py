"""What is saved comes back the same, is not believed once others have changed it, and appears whole or not at all."""

import contextlib
import dataclasses
import tracemalloc

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image as Picture
from PIL.PngImagePlugin import PngInfo

import diffrecon as dr
from tests.io.stir.make import header

GRID = dr.Grid((4, 24, 32), (3.0, 2.0, 1.5), (5.1, -0.3, 7))
AFFINE = [[-1.5, 0, 0, 50], [0, -2, 0, 4], [0, 0, 3, 30], [0, 0, 0, 1]]
CT = dr.Image(np.random.default_rng(0).uniform(-1000, 0, GRID.shape).astype("f4"), GRID, affine=AFFINE, unit="HU")
WITH_HEADERS = [".hv", ".nii", ".nii.gz", ".tif", ".h5", ".png"]
TEXTS = ["Bq/ml; corrected", "counts #2", "a\nb := c\\", " {1}", "1", "%41 µ\N{NO-BREAK SPACE}", '"</OME>', "a\0"]


@pytest.mark.parametrize("ending", WITH_HEADERS)
def test_a_unit_stays_text_and_the_place_is_kept(tmp_path, ending):
    for unit in TEXTS:
        dr.save(path := tmp_path / f"a{ending}", dataclasses.replace(CT, unit=unit))
        assert (back := dr.load_image(path)).unit == unit
    assert ending == ".png" or (back.grid == GRID and back.affine.tolist() == AFFINE)


@pytest.mark.parametrize(
    "name", ["#2", "{old} a", " a", "'a", "a'", "é := b", "a;b", "a\nb", "a #b", "a\N{MINUS SIGN}b"]
)
def test_an_interfile_name_is_held_or_refused(tmp_path, name):
    if name[1:2] in ";\n\N{MINUS SIGN}" or " #" in name:
        with pytest.raises(ValueError, match="cannot hold this name"):
            dr.save(tmp_path / f"{name}.hv", CT)
        assert not any(tmp_path.iterdir())
    else:
        dr.save(tmp_path / f"{name}.hv", CT)
        assert torch.equal(dr.load_image(tmp_path / f"{name}.hv").data, CT.data)


def rewrite(path, change):
    """As another program would, under the same header."""
    if path.suffix == ".nii":
        file = nibabel.load(path, mmap=False)
        nibabel.save(nibabel.Nifti1Image(change(file.get_fdata().T).T, file.affine, file.header), path)
    elif path.suffix == ".tif":
        with tifffile.TiffFile(path) as file:
            values, details = file.asarray(), file.shaped_metadata[0]
        del details["shape"]
        tifffile.imwrite(path, change(values), photometric="minisblack", metadata=details)
    elif path.suffix == ".png":
        with Picture.open(path) as picture:
            (info := PngInfo()).add_text("diffrecon", picture.info["diffrecon"])
            values = np.asarray(picture)
        Picture.fromarray(change(values).astype("u1")).save(path, pnginfo=info)
    elif path.suffix == ".h5":
        with h5py.File(path, "r+") as file:
            file["data"][...] = change(file["data"][...])
    else:
        change(np.fromfile(path.with_suffix(".v"), "<f4")).tofile(path.with_suffix(".v"))


@pytest.mark.parametrize("ending", [".hv", ".nii", ".tif", ".h5", ".png"])
def test_a_unit_goes_with_the_values_that_it_was_for(tmp_path, ending):
    dr.save(path := tmp_path / f"a{ending}", CT)
    rewrite(path, lambda values: values)
    assert (before := dr.load_image(path)).unit == "HU"
    rewrite(path, lambda values: values / 2)
    assert (after := dr.load_image(path)).unit is None and after.grid == before.grid


@pytest.mark.parametrize("ending", [".nii", ".tif", ".png"])
def test_a_centre_goes_with_the_pixels_that_it_was_for(tmp_path, ending):
    dr.save(path := tmp_path / f"a{ending}", CT)
    rewrite(path, lambda values: values[..., ::2])
    assert not any(dr.load_image(path).grid.center)


def test_a_new_voxel_size_counts(tmp_path):
    for name in ("a.nii", "a.tif", "a.hv"):
        dr.save(tmp_path / name, dr.Image(CT.data, dr.Grid(GRID.shape, 1.0), unit="HU", sized=False))
    file = nibabel.load(tmp_path / "a.nii", mmap=False)
    nibabel.save(nibabel.Nifti1Image(file.get_fdata(), file.affine * [2, 2, 2, 1], file.header), tmp_path / "a.nii")
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        for axis in "XY":
            file.pages.first.tags[f"{axis}Resolution"].overwrite((5, 1))
    (tmp_path / "a.hv").write_text((tmp_path / "a.hv").read_text().replace(":= 1.0", ":= 2.0"))
    for name in ("a.nii", "a.tif", "a.hv"):
        image = dr.load_image(tmp_path / name)
        assert (image.sized, image.grid.spacing, image.unit) == (True, (2, 2, 2), "HU")


@contextlib.contextmanager
def room_for(size):
    """A limit on the size of files stands for a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


SCAN = dr.Scan(torch.zeros(3), dr.DetectorArray([[-50, 0], [50, 0], [0, 50]]), dr.Grid((4, 4)))
ITEMS = {f"image{ending}": CT for ending in [*WITH_HEADERS, ".npy"]}
ITEMS |= {f"tiny{ending}": torch.ones(2, 2) for ending in (".hv", ".npy", ".tif")}
ITEMS |= {"scan.h5": SCAN, "phantom.txt": dr.phantoms.dutta_2()}


@pytest.mark.parametrize("name", ITEMS)
def test_without_room_an_earlier_file_stays(tmp_path, name):
    dr.save(tmp_path / name, ITEMS[name])
    size = max(map(len, contents(tmp_path).values()))
    for path in tmp_path.iterdir():
        path.write_bytes(b"earlier")
    before = contents(tmp_path)
    for room in (0, size // 10, size // 2, size - 9):
        with pytest.raises(OSError, match=f"could not be written.*{name}"), room_for(room):
            dr.save(tmp_path / name, ITEMS[name])
        assert contents(tmp_path) == before


def test_list_mode_is_read_in_little_more_than_its_events(tmp_path):
    def peak(count):
        words = np.full(count, (1 << 30) + 344 * 4 + 171, "<u4")
        words.tofile(tmp_path / "a.raw")
        header(tmp_path / "a.hdr", {"originating system": 2008, "data format": "CoincidenceList"})
        tracemalloc.start()
        try:
            events = dr.load_scan(tmp_path / "a.hdr").geometry.events
            return tracemalloc.get_traced_memory()[1] - events.nbytes
        finally:
            tracemalloc.stop()

    assert peak(2_000_000) - peak(1_000_000) < 12 * 1_000_000
