"""Our own formats keep everything, and the files of every release keep opening."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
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


def test_a_scan_and_an_image_keep_every_field(tmp_path):
    place = torch.tensor([[0, 1, 0, 5], [1, 0, 0, 6], [0, 0, 1, 7], [0, 0, 0, 1.0]])
    A, known = parallel(), {"weights": torch.rand(12, 17), "place": place, "sized": False, "guesses": {"center": 8.5}}
    scan = dr.Scan(torch.rand(3, 12, 17), A.geometry, A.grid, frames=FRAMES, **known)
    image = replace(dr.reconstruct(scan, "cgls"), uncertainty=torch.rand(3, 11, 14))
    for item, load in ((scan, dr.load_scan), (image, dr.load_image)):
        dr.save(path := tmp_path / f"{type(item).__name__}.h5", item)
        for name, value in vars(load(path)).items():
            given = getattr(item, name)
            assert torch.equal(value, given) if isinstance(given, torch.Tensor) else repr(value) == repr(given), name


@pytest.mark.parametrize("ending", [".h5", ".nii", ".hv", ".tif", ".png"])
@pytest.mark.parametrize("sized", [False, True])
def test_a_size_of_one_is_told_from_none(tmp_path, ending, sized):
    dr.save(tmp_path / f"x{ending}", dr.Image(torch.eye(3), dr.Grid((3, 3))) if sized else torch.eye(3))
    assert dr.load_image(tmp_path / f"x{ending}").sized == sized


@pytest.mark.parametrize("name", ["learned-tilt", "learned-field", "own-network"])
def test_version_2_checkpoints(name):
    """The last holds pickles, which name classes by their files and attributes of that time."""
    path = STORED.with_name("2") / f"{name}.ckpt"
    module = dr.learning.TrainingModule.load_from_checkpoint(path, weights_only=name != "own-network")
    y = module.A(torch.linspace(1, 2, math.prod(module.A.domain_shape)).view(module.A.domain_shape))
    assert error(module({"y": y}), torch.from_numpy(np.load(path.with_suffix(".npy")))) < 1e-4


def test_a_version_2_run_resumes(tmp_path):
    """It was stopped after one of two epochs. Left to go on, that release learned 1.09231."""
    shutil.copy(STORED.with_name("2") / "stopped-run.ckpt", tmp_path / "last.ckpt")
    A, solver = dr.projector(dr.ParallelBeam(6, 11), dr.Grid((8, 8))), dr.MLEM(2, dr.Learned(1.0))
    data = dr.learning.DataModule(dr.learning.RandomPhantoms(A.grid, 8), A, counts=1e4)
    dr.learning.train(solver, data, tmp_path, epochs=2, resume=True, progress=False)
    assert solver.relaxation.value.item() == pytest.approx(1.09231, abs=1e-4)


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
        file.attrs["diffrecon_format"] = 4
    with pytest.raises(ValueError, match=r"format version 4.*upgrade"):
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
