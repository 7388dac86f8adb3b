import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import diffrecon as dr
from tests.helpers import error, sharpness


@pytest.fixture
def exchange(tmp_path):
    """A Data Exchange file of raw counts with an off-centre axis, and the object that it shows."""
    grid, geometry = dr.Grid((64, 64)), dr.ParallelBeam(90, 64, offset=1.5)
    x = 0.02 * dr.phantoms.dutta_2().rasterize(grid)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = 100 + 5000 * torch.exp(-dr.projector(geometry, grid)(x) + 0.001)[:, None]
        file["exchange/data_white"], file["exchange/data_dark"] = np.full((3, 1, 64), 5100), np.full((2, 1, 64), 100)
        file["exchange/theta"] = np.arange(0, 180, 2.0)
    return tmp_path / "scan.h5", x


@pytest.mark.parametrize(("name", "read"), [("x.npy", np.load), ("x.tif", tifffile.imread), ("x.png", Image.open)])
def test_writes_the_object_upright(run, exchange, name, read):
    assert run("reconstruct", exchange[0], "-o", name).exit_code == 0
    image = torch.tensor(np.array(read(name))).float().squeeze()
    assert torch.corrcoef(torch.stack([image.flatten(), exchange[1].flatten()]))[0, 1] > 0.99


def test_says_that_it_clips_for_a_poisson_method(run, exchange):
    assert "clipped" in run("reconstruct", exchange[0], "--method", "mlem", "-o", "x.npy").stderr
    assert error(np.load("x.npy")[0], exchange[1]) < 0.1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-o", "x.jpg"], "must end in one of"),
        (["-o", "no/x.npy"], "does not exist"),
        (["-o", "scan.h5"], "--force"),
        (["-o", "x.npy", "--subsets", "4"], "--subsets is not for --method fbp"),
        (["-o", "x.npy", "--device", "cuda:99"], "not available"),
        (["-o", "x.npy", "--center", "900"], "center .* got 900"),
        (["-o", "x.npy", "--filter", "han"], "did you mean 'hann'"),
        (["-o", "x.npy", "--method", "art", "--relaxation", "3"], "relaxation .* below 2, got 3"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(run, exchange, words, message):
    result = run("reconstruct", exchange[0], *words)
    assert result.exit_code != 0
    assert re.match(f"Error: .*{message}", result.stderr.splitlines()[-1])
    assert [path.name for path in Path().iterdir()] == ["scan.h5"]


@pytest.mark.parametrize("method", ["fbp", "mlem", "ems", "map-osl", "art"])
def test_the_tooth_is_centred_and_sharp(run, data, method):
    result = run("reconstruct", data / "ct-tooth/tooth.h5", "--method", method, "-o", "x.npy")
    assert float(re.search(r"column ([\d.]+)", result.stderr)[1]) == pytest.approx(296, abs=0.75)
    image, scan = np.load("x.npy"), dr.load_scan(data / "ct-tooth/tooth.h5")
    assert image.shape == (2, 640, 640)
    assert error(scan.projector()(image), scan.data) < 0.03
    assert sharpness(image) > 0.2


def test_demo(run):
    rows = [line.rsplit(maxsplit=3) for line in run("demo").stdout.splitlines()[1:]]
    errors = {name: float(value) for name, _, value, _ in rows}
    assert max(errors.values()) < 0.25 and errors["MAP-OSL, fitted"] < errors["MAP-OSL"]
    with Image.open("demo.png") as picture:
        assert picture.width > 1000
