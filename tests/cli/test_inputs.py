"""No output replaces an input, and a termination signal leaves no file behind."""

import os
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

import diffrecon as dr
from tests.io.test_interfile import write_sinogram


@pytest.mark.parametrize(
    "words",
    [
        "reconstruct y.npy -o y.npy",
        "reconstruct y.npy --flats flats.npy -o frames/../flats.npy",
        "reconstruct link.npy -o y.npy",
        "reconstruct frames -o frames/1.tif",
        "reconstruct master.h5 -o part.h5",
        "reconstruct scan.hs -o sinogram.hv",
        "reconstruct scan.hs --guide flats.npy --guide y.npy -o y.npy",
        "reconstruct y.npy --model general -o x.npy --uncertainty y.npy",
        "compare y.npy --truth truth.png -o truth.png",
        "simulate y.npy -o x.h5 --truth y.npy",
    ],
)
def test_force_spares_what_is_read(run, tmp_path, words):
    for name in ("y.npy", "flats.npy", "truth.png", "part.h5"):
        dr.save(name, torch.rand(8, 8))
    Path("link.npy").symlink_to("y.npy")
    Path("frames").mkdir()
    tifffile.imwrite("frames/1.tif", np.ones((2, 8), np.float32))
    with h5py.File("master.h5", "w") as file:
        file["exchange/data"] = h5py.ExternalLink("part.h5", "data")
    write_sinogram(tmp_path, np.ones(504), **{"name of data file": "sinogram.v"})
    Path("scan.s").rename("sinogram.v")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert "is an input" in run(*words.split(), "--force").stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_in_python_the_uncertainty_spares_the_scan(tmp_path):
    dr.save(path := tmp_path / "y.npy", torch.rand(8, 8))
    with pytest.raises(FileExistsError, match="is an input"):
        dr.reconstruct(path, "general", uncertainty=path)


def test_a_termination_signal_while_writing(run, monkeypatch):
    dr.save("y.npy", torch.zeros(8, 8))
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    result = run("reconstruct", "y.npy", "-o", "x.npy")
    assert result.exit_code == 143 and "Terminated" in result.stderr and list(Path().iterdir()) == [Path("y.npy")]
