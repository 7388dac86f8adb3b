"""Quick refusals, and what the command says of its work."""

import numpy as np
import pytest

import diffrecon as dr

ALIASES = "\n".join(f"a{k}: &a{k} [{', '.join([f'*a{k - 1}' if k else '1'] * 9)}]" for k in range(10))
CHAIN = "a0: &a0 [1]\n" + "".join(f"a{k}: &a{k} [*a{k - 1}]\n" for k in range(1, 99))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ALIASES, "line 7, column 10: it holds more than 1,000,000 items"),
        (CHAIN, "more than 32 levels"),
        ("angles: " + "[" * 5000, "more than 32 levels"),
        ("angles: &a [*a]", "inside its own anchor"),
        ("spacing: 1\nangles: {arc: 180\nbins: 3", "line 3, column 5: while parsing"),
        ("spacing: 1\nspacing: 2", "line 2, column 1: the key 'spacing' is given twice"),
        ("angles: 99999999999", "from 1 to 10000000"),
        ("{type: fanbeam, bins: 99999999999, source_to_origin: 1, source_to_detector: 2}", "from 1 to 10000000"),
        ("{type: PETSCANNER, detectors: 99999999, radius: 1}", "from 3 to 16384"),
        ("grid: {shape: [999999, 999999]}", "the limit is"),
    ],
    ids=range(10),
)
def test_a_geometry_file_beyond_a_limit(run, tmp_path, text, message):
    np.save("scan.npy", np.zeros((30, 32)))
    (tmp_path / "geometry.yaml").write_text(text)
    last = run("reconstruct", "scan.npy", "--geometry", "geometry.yaml", "-o", "x.npy").stderr.splitlines()[-1]
    assert last.startswith("Error:") and message in last


@pytest.mark.parametrize(
    "flags",
    [
        "--views 2000000000",
        "--size 900000",
        "--size 9000 --views 900000",
        "--scanner pet --views 900000",
        "--counts 1e30",
        "--seed 99999999999999999999",
    ],
)
def test_a_flag_beyond_a_limit(run, flags, monkeypatch):
    monkeypatch.setenv("DIFFRECON_MAX_GIB", "2")
    assert run("simulate", "shepp-logan", *flags.split(), "-o", "x.h5").stderr.splitlines()[-1].startswith("Error:")


def test_an_empty_last_column_is_noted(tmp_path):
    (tmp_path / "y.csv").write_text("1,2,3,\n4,5,6,\n")
    assert "empty last column" in " ".join(dr.load_scan(tmp_path / "y.csv").notes)


def test_it_says_the_method_and_the_missing_physics_without_a_bar(run):
    run("simulate", "jaszczak", "--scanner", "spect", "--size", 16, "-o", "scan.h5")
    said = run("reconstruct", "scan.h5", "-o", "x.h5").stderr
    assert "method: osem, with 3 iterations and 2 subsets" in said and "not modelled: attenuation" in said
    assert "\r" not in said and "%|" not in said
    assert "not modelled: attenuation" in " ".join(dr.load_image("x.h5").notes)


def test_a_sample_brings_its_geometry(run, data):
    assert "transmission-ml" in run("reconstruct", "pet-transmission", "-o", "x.h5").stderr
    image = dr.load_image("x.h5")
    water = image.data[dr.GaussianBlur(image.grid, 20.0)((image.data > 0.0075).float()) > 0.97]
    assert float(water.mean()) == pytest.approx(0.0096, rel=0.06) and water.std() < 0.0015 and len(water) > 300
    first = dr.datasets.load("pet-transmission", log=False).geometry.angles[0]
    assert float(first.rad2deg()) == pytest.approx(-15)
