"""Each format, built as its specification says, gives the object back unmirrored."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

import diffrecon as dr
from tests.helpers import error

GRID, BEAM = dr.Grid((48, 48), 0.5), dr.ParallelBeam(60, 48, 0.5, offset=0.6)
TRUTH = 0.05 * torch.stack([dr.phantoms.random_shapes(5, seed).rasterize(GRID) for seed in (1, 2, 3)])
LINES = dr.projector(BEAM, GRID)(TRUTH).movedim(0, 1).numpy()  # views, rows, bins
FLAT, DARK = np.random.default_rng(0).uniform(3e4, 4e4, (3, 48)).round(), np.full((3, 48), 500.0)
COUNTS, DEGREES = (DARK + (FLAT - DARK) * np.exp(-LINES)).round().astype(np.uint16), np.arange(60) * 3.0


def folder(path):
    (path / "darks").mkdir(parents=True)
    for k, frame in enumerate(COUNTS):
        tifffile.imwrite(path / f"scan_{k}.tif", frame)
    tifffile.imwrite(path / "scan_flat_1.tif", FLAT), tifffile.imwrite(path / "darks" / "0.tif", DARK)


def nxtomo(path):
    with h5py.File(path, "w") as file:
        for name in ("entry", "entry/instrument", "entry/instrument/detector", "entry/sample"):
            file.create_group(name).attrs["NX_class"] = "NX" + name.split("/")[-1]
        detector = file["entry/instrument/detector"]
        detector["data"] = np.concatenate([[DARK], COUNTS[:30], [FLAT, 0 * FLAT], COUNTS[30:]])
        detector["image_key"], detector["x_pixel_size"] = [2] + [0] * 30 + [1, 3] + [0] * 30, 500.0
        file["entry/sample/rotation_angle"] = np.deg2rad(np.concatenate([[0], DEGREES[:30], [0, 0], DEGREES[30:]]))
        file["entry/sample/rotation_angle"].attrs["units"], detector["x_pixel_size"].attrs["units"] = "rad", "um"


def exchange(path):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = LINES.transpose(1, 0, 2), DEGREES
        file["exchange/data"].attrs["axes"] = "y:theta:x"


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["sino"], file["theta"] = LINES[:, 0], DEGREES[:, None]  # MATLAB's (bins, views), stored transposed
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def csv(path, separator=",", point=".", encoding="utf-8"):
    rows = [separator.join(f"{v:.6f}".replace(".", point) for v in row) for row in LINES[:, 0]]
    path.write_bytes(
        "\r\n".join(["Sinogram 1", separator.join(f"bin{k}" for k in range(48)), *rows, ""]).encode(encoding)
    )


WRITERS = {
    "folder": folder,
    "scan.nxs": nxtomo,
    "exchange.h5": exchange,
    "stack.tif": lambda path: tifffile.imwrite(path, LINES, photometric="minisblack"),
    "stack.npy": lambda path: np.save(path, LINES),
    "raw.npz": lambda path: np.savez(path, projections=COUNTS, flats=FLAT, darks=DARK[None], angles=DEGREES),
    "sinogram.tif": lambda path: tifffile.imwrite(path, LINES[:, 0]),
    "radon.mat": lambda path: scipy.io.savemat(path, {"R": LINES[:, 0].T}),
    "new.mat": matlab_73,
    "plain.csv": csv,
    "german.csv": lambda path: csv(path, ";", ",", "utf-16"),
    "spaced.txt": lambda path: csv(path, "  ", ",", "utf-8-sig"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_object_comes_back(run, tmp_path, name):
    WRITERS[name](tmp_path / name)
    result = run("reconstruct", name, "-o", "x.h5", *["--spacing", "0.5"] * (name != "scan.nxs"))
    image = dr.load_image("x.h5")
    assert image.grid.spacing[-1] == 0.5 and "rotation axis at column 24." in result.stderr
    assert error(image.data, TRUTH if image.data.ndim == 3 else TRUTH[0]) < 0.13


@pytest.mark.parametrize("name", list(WRITERS)[:5])
def test_slabs_give_the_same_volume(run, tmp_path, name):
    WRITERS[name](tmp_path / name)
    for words in (["-o", "whole.npy"], ["-o", "slabs.tif", "--slab", "2"]):
        assert run("reconstruct", name, "--center", 24.7, "--method", "sirt", "--iterations", 3, *words).exit_code == 0
    assert error(dr.load_image("slabs.tif").data, np.load("whole.npy")) < 1e-5


def test_a_geometry_file(run, tmp_path):
    cone, grid = dr.ConeBeam(torch.linspace(1, 7.2, 90), (12, 64), 2.0, 200, 400), dr.Grid((4, 40, 40), 1.5)
    truth = dr.phantoms.random_shapes(5, 1).rasterize(grid._plane).expand(4, -1, -1)
    np.save(tmp_path / "cone.npy", dr.projector(cone, grid)(truth))
    text = "angles: {start: 57.296, end: 412.53}\nspacing: 2\nsource_to_origin: 2e2\nsource_to_detector: 400\n"
    (tmp_path / "cone.yaml").write_text(text + "grid: {shape: [4, 40, 40], spacing: 1.5}")
    assert run("reconstruct", "cone.npy", "--geometry", "cone.yaml", "-o", "x.npy").exit_code == 0
    assert error(np.load("x.npy")[1:3], truth[1:3]) < 0.13
    (tmp_path / "cone.yaml").write_text(text + "ofset: 1")
    assert "did you mean 'offset'" in run("info", "cone.npy", "--geometry", "cone.yaml").stderr


def test_stripes_go_and_the_object_stays():
    y, stripes = dr.phantoms.dutta_2().project(dr.ParallelBeam(180, 256), dr.Grid((256, 256))), torch.zeros(256)
    stripes[[70, 71, 130, 190]] = torch.tensor([30.0, 20, -40, 25])
    assert error(dr.preprocessing.remove_stripes(y + stripes), y) < 0.3 * error(y + stripes, y)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n", "line 2 must hold 3 numbers"),
        ("1,2,3\n4,nan,6\n", "line 2 .* 'nan'"),
        ("1,x,3\n4,5,6", "line 1"),
        ("a,b\n", "no rows"),
    ],
)
def test_a_broken_table_names_its_line(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(ValueError, match=f"bad.csv.*{message}"):
        dr.load_scan(tmp_path / "bad.csv")


@pytest.mark.parametrize("cell", ["", "#DIV/0!", "about 1"])
def test_a_damaged_first_row_is_not_taken_for_a_title(cell, tmp_path):
    (tmp_path / "y.csv").write_text(f"{cell},2,3,4\n5,6,7,8\n1,2,3,4\n")
    with pytest.raises(ValueError, match="line 1 must hold only finite numbers"):
        dr.load_scan(tmp_path / "y.csv")


def test_a_phantom_s_columns_go_by_their_names(tmp_path):
    (tmp_path / "p.csv").write_text("Density,type,y,x,a,b,orientation,group\n0.5,1,0.2,0.1,0.3,0.4,1.5,7\n")
    assert list(dr.load_phantom(tmp_path / "p.csv").shapes) == [dr.phantoms.Ellipse((0.1, 0.2), (0.3, 0.4), 1.5, 0.5)]
