"""Our own formats keep everything, and the files of every release keep opening."""

from pathlib import Path

import h5py
import pytest
import torch

import diffrecon as dr
from tests.catalog import FRAMES, PROJECTORS, parallel
from tests.helpers import error

STORED = Path(__file__).parents[1] / "stored" / "1"


@pytest.mark.parametrize("name", PROJECTORS)
def test_every_geometry_survives(tmp_path, name):
    A = PROJECTORS[name]()
    x, attenuation = torch.rand(A.domain_shape), getattr(A, "attenuation", None)
    extras = {"background": torch.rand(A.range_shape), "attenuation": attenuation, "notes": ["µ"]}
    scan = dr.Scan(A(x), A.geometry, A.grid, A.geometry.modality, **extras)
    dr.save(tmp_path / "scan.h5", scan)
    back = dr.load_scan(tmp_path / "scan.h5")
    assert torch.equal(back.data, scan.data) and torch.equal(back.background, scan.background) and back.notes == ["µ"]
    assert error(back.projector()(x), scan.projector()(x)) < 1e-6


@pytest.mark.parametrize("name", ["parallel", "cone", "list mode", "laminography", "block events"])
def test_a_file_has_the_lowest_version_that_holds_it(tmp_path, name):
    A = PROJECTORS[name]()
    dr.save(tmp_path / "scan.h5", dr.Scan(torch.ones(A.range_shape), A.geometry, A.grid, A.geometry.modality))
    with h5py.File(tmp_path / "scan.h5") as file:
        assert file.attrs["diffrecon_format"] == 1 + (name in ("laminography", "block events"))


def test_version_2():
    folder = STORED.with_name("2")
    for ending in (".h5", ".nii.gz", ".hv", ".tif"):
        assert dr.load_image(folder / f"image{ending}").grid == dr.Grid((2, 3, 4), (3.0, 2.0, 1.5), (4.0, -5.0, 6.0))
    assert dr.load_scan(folder / "scan-frames.h5").frames.weights().tolist() == FRAMES.weights().tolist()
    module = dr.learning.TrainingModule.load_from_checkpoint(folder / "dynamic.ckpt")
    y = module.A(torch.linspace(1, 2, 308).view(2, 11, 14))
    assert error(module({"y": y}), dr.load_image(folder / "dynamic.npy").data) < 1e-4


def test_a_newer_file_is_refused(tmp_path):
    dr.save(tmp_path / "x.h5", torch.ones(2, 2))
    with h5py.File(tmp_path / "x.h5", "a") as file:
        file.attrs["diffrecon_format"] = 3
    with pytest.raises(ValueError, match=r"format version 3.*upgrade"):
        dr.load_image(tmp_path / "x.h5")


@pytest.mark.parametrize("ending", [".h5", ".nii.gz", ".hv", ".tif", ".png"])
def test_version_1_images(ending):
    image, expected = dr.load_image(STORED / f"image{ending}"), torch.arange(24.0).view(2, 3, 4)
    assert error(image.data, expected[1] if ending == ".png" else expected) < (0.01 if ending == ".png" else 1e-7)
    assert image.grid.spacing == (3.0, 2.0, 1.5)[ending == ".png" :]


@pytest.mark.parametrize("path", sorted(STORED.parent.glob("*/scan-*.h5")), ids=lambda path: path.stem)
def test_stored_scans(path):
    """Each holds the projections of a ramp, so its geometry must still mean what it meant."""
    scan = dr.load_scan(path)
    ramp = torch.arange(float(torch.Size(scan.grid.shape).numel())).view(scan.grid.shape)
    assert error(scan.projector()(ramp).expand_as(scan.data), scan.data) < 1e-4 and scan.notes == ["a ramp"]


@pytest.mark.parametrize("path", sorted(STORED.glob("*.safetensors")), ids=lambda path: path.stem)
def test_version_1_models(path):
    y = parallel()(torch.linspace(1, 2, 154).view(11, 14))
    assert error(dr.load_model(path)(y, parallel()), dr.load_image(path.with_suffix(".npy")).data) < 1e-4


def test_version_1_phantoms(tmp_path):
    assert dr.load_phantom(STORED / "phantom.txt") == dr.phantoms.dutta_1()
    dr.save(tmp_path / "nema.txt", dr.phantoms.nema())
    assert dr.load_phantom(tmp_path / "nema.txt") == dr.phantoms.nema()
    (tmp_path / "typed.txt").write_text(
        "Table 2\n\nobject no.\torigin\t\tradius\n\tx_0\ty_0\n1\t0\t−0,018\t0,66\t0,87\t0\t1\t0,9\n"
    )
    assert dr.load_phantom(tmp_path / "typed.txt").shapes == dr.phantoms.dutta_2().shapes[1:2]
