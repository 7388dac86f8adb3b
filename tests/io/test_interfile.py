import re

import numpy as np
import pytest
import torch

import diffrecon as dr
from tests.helpers import error, sharpness


def write_sinogram(folder, data, **changes):
    """A STIR-style sinogram of 3 rings and 16 detectors, stored as segments -1, 0, +1 with the views innermost."""
    keys = {
        "name of data file": "scan.s",
        "!type of data": "PET",
        "imagedata byte order": "BIGENDIAN",
        "!number format": "float",
        "!number of bytes per pixel": 4,
        "matrix axis label [3]": "axial coordinate",
        "!matrix size [3]": "{ 2,3,2 }",
        "matrix axis label [2]": "view",
        "!matrix size [2]": 8,
        "!matrix size [1]": 9,
        "minimum ring difference per segment": "{ -1,0,1 }",
        "maximum ring difference per segment": "{ -1,0,1 }",
        "number of rings": 3,
        "number of detectors per ring": 16,
        "inner ring diameter (cm)": 20,
        "distance between rings (cm)": 3,
    } | changes
    (folder / "scan.hs").write_text("!INTERFILE :=\n" + "".join(f"{k} := {v}\n" for k, v in keys.items()))
    np.asarray(data, ">f4").tofile(folder / "scan.s")
    return folder / "scan.hs"


@pytest.mark.parametrize(
    ("name", "seconds"),
    [("^18^Fluorine", 6586), ("F-18", 6586), ("68Ga", 4063), ("Ge-68", None), ("Tc-99m", 21625), ("Unknown", None)],
)
def test_a_nuclides_name_gives_its_half_life(tmp_path, name, seconds):
    keys = {"radionuclide name[1]": name, "radionuclide halflife (sec)[1]": -1}
    exam = dr.load_scan(write_sinogram(tmp_path, np.ones((7, 8, 9)), **keys)).exam
    assert exam.half_life == (seconds and pytest.approx(seconds, 1e-3))


def test_a_sinogram_follows_stirs_coordinates(tmp_path):
    """There y points down, s = x cos φ + y sin φ, and a positive segment rises along (-sin φ, cos φ)."""
    data = np.zeros((7, 8, 9))
    data[5, 2, 6] = 1  # segment +1 between the two lowest rings, φ = 45°, s = radius * sin(2π / 16)
    scan = dr.load_scan(write_sinogram(tmp_path, data))
    middle, direction = (t[scan.data > 0][0] for t in torch.broadcast_tensors(*scan.geometry.rays()))
    s = 100 * np.sin(np.pi / 8) / np.sqrt(2)
    assert middle.tolist() == pytest.approx([s, -s, -15])
    assert (direction * direction[2]).sign().tolist() == [-1, -1, 1]


def test_a_short_data_file_and_an_unknown_scanner_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"scan\.s is shorter than its header says: expected 2,016 bytes, got 40"):
        dr.load_scan(write_sinogram(tmp_path, np.zeros(10)))
    with pytest.raises(ValueError, match=r"unknown scanner 'Acme'.*number of rings"):
        dr.load_scan(write_sinogram(tmp_path, np.zeros(504), **{"originating system": "Acme", "number of rings": ""}))


def test_the_collimator_sharpens_the_six_cold_rods(data):
    from scipy import ndimage

    results = []
    for collimator in (None, dr.Collimator(0.0163, 1.466)):
        scan = dr.load_scan(data / "spect-simset/input.hs", collimator=collimator)
        x = dr.OSEM(4, 12)(scan.data, scan.projector())[28:36].mean(0)
        x = ndimage.gaussian_filter(x.numpy(), 1)
        body = ndimage.binary_erosion(ndimage.binary_fill_holes(x > 0.3 * x.max()), iterations=4)
        relative = x / ndimage.gaussian_filter(x, 5).clip(1e-9)
        rods = relative[body & (relative == ndimage.minimum_filter(relative, 9))]
        results.append(np.sort(rods)[:7])
    plain, modelled = results
    assert (modelled < 0.85).sum() == 6
    assert modelled[:6].mean() < plain[:6].mean()


def test_the_sinogram_shows_its_cylinder_and_point(data):
    scan = dr.load_scan(data / "pet-sinogram/smalllong.hs")
    x = dr.FBP()(scan.data, scan.projector())
    assert scan.image(x).grid == dr.Grid((27, 75, 75), (3.27, 3.0, 3.0))
    assert error(scan.projector()(x), scan.data) < 0.05 and sharpness(x) > 0.2


def test_mmr_list_mode(data, run):
    with pytest.warns(UserWarning, match="ends early"):
        scan = dr.load_scan(data / "pet-listmode/PET_ACQ_small.l.hdr.STIR")
    assert len(scan.geometry) == 218_881 and (scan.geometry.events[:, [1, 3]] % 9).min() == 1
    result = run(
        "reconstruct",
        data / "pet-listmode/PET_ACQ_small.l.hdr.STIR",
        "--method",
        "mlem",
        "--iterations",
        2,
        "-o",
        "x.npy",
    )
    x = np.load("x.npy")
    assert re.search("35,320 delayeds", result.stderr) and x.shape == (127, 172, 172)
    assert x[45:90, 65:97, 76:96].mean() > 10 * x[45:90, 20:50, 70:100].mean()  # the head, and the air above it
