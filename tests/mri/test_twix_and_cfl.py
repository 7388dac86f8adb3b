"""Siemens' and BART's files."""

import shutil
import struct
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch

import diffrecon as dr
from tests.helpers import error
from tests.mri.made import coils, fft, head, noisy, scan_of

X = head((24, 32))
Y = noisy(fft(coils(X.shape) * X))
SAGITTAL = (0.5, 0.5, 0.5, 0.5)  # turns the phase toward the back, the readout toward the head, the normal to the left


def readout(flags, samples, row=0, plane=0):
    """As software VD and VE write one."""
    body = b"".join(struct.pack("<I28x", 2 | (32 + 8 * len(v)) << 8) + v.tobytes() for v in samples) or bytes(160)
    start = struct.pack("<I36xQ5H", 192 + len(body), flags, *samples.shape[::-1], row, 0, plane).ljust(84, b"\0")
    return (start + struct.pack("<H10x2H7f", 32, 12, 0, 10 + 5 * plane, -20, 30, *SAGITTAL)).ljust(192, b"\0") + body


def twix(path, trajectory=1):
    keys = {
        f"sSliceArray.asSlice[0].d{name}": mm
        for name, mm in (("Thickness", 5.0), ("PhaseFOV", 96.0), ("ReadoutFOV", 128.0))
    }
    keys |= {"sKSpace.lBaseResolution": 32, "sKSpace.lPhaseEncodingLines": 24, "sKSpace.ucTrajectory": hex(trajectory)}
    text = "### ASCCONV BEGIN ###\n{}### ASCCONV END ###\n".format(
        "".join(f"{k} = {v}\n" for k, v in keys.items())
    ).encode()
    header = (b"MeasYaps\0" + struct.pack("<I", len(text)) + text).ljust(1016, b"\0")
    wide = noisy(fft(np.pad(coils(X.shape) * X, ((0, 0), (0, 0), (16, 16)))))
    lines = [readout(8, wide[:, row] / (1 + plane), row, plane) for row, plane in np.ndindex(24, 2)]
    measurement = struct.pack("<II", 1024, 1) + header + b"".join(lines) + readout(1, np.zeros((0, 0)))
    path.write_bytes(struct.pack("<4I2Q", 0, 1, 1, 1, 10240, len(measurement)).ljust(10240, b"\0") + measurement)
    return path


def test_twix_slices_lie_in_the_patient(tmp_path):
    image = dr.reconstruct(twix(tmp_path / "meas.dat"))
    assert image.grid.spacing == (5, 4, 4) and error(image.data.abs(), np.stack([X, X / 2])) < 0.03
    assert image.affine.numpy() @ [16 + 1, 12 + 2, 1, 1] == pytest.approx([-15, 20 - 8, 30 + 4, 1])


def test_twix_that_is_radial_or_cut_short_is_refused(tmp_path):
    with pytest.raises(ValueError, match="not Cartesian"):
        dr.load_scan(twix(tmp_path / "meas.dat", 2))
    (tmp_path / "cut.dat").write_bytes(twix(tmp_path / "meas.dat").read_bytes()[:50_000])
    with pytest.raises(ValueError, match=r"cut\.dat"):
        dr.load_scan(tmp_path / "cut.dat")


def test_cfl_keeps_echoes_and_slices_apart(tmp_path):
    y = Y * np.arange(1, 7, dtype=np.float32).reshape(2, 3, 1, 1, 1)
    dr.save(tmp_path / "k.cfl", scan_of(y, axes=["contrast", "slice"]))
    sizes = [int(n) for n in (tmp_path / "k.hdr").read_text().split()[2:]]
    assert sizes[:6] == [32, 24, 1, 4, 1, 2] and sizes[13] == 3
    assert np.array_equal(np.fromfile(tmp_path / "k.cfl", "c8").reshape(3, 2, 4, 24, 32), y.swapaxes(0, 1))
    scan = dr.load_scan(tmp_path / "k.hdr")
    assert np.array_equal(scan.data, y) and scan.axes == ["contrast", "slice"]


def test_cfl_that_is_no_cartesian_scan_is_refused(tmp_path):
    dr.save(tmp_path / "spokes.cfl", replace(scan_of(Y), data=torch.from_numpy(Y[:, 12:13]).expand(4, 24, 32)))
    with pytest.raises(ValueError, match="no peak"):
        dr.load_scan(tmp_path / "spokes.cfl")
    (tmp_path / "spokes.cfl").write_bytes(bytes(8))
    with pytest.raises(ValueError, match="does not hold"):
        dr.load_image(tmp_path / "spokes.cfl")


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_bart_reads_ours_and_we_read_its(tmp_path):
    dr.save(tmp_path / "k.cfl", scan_of(Y))
    for words in (
        "fft -i -u 3 k coils",
        "rss 8 coils image",
        "phantom -x 32 -s 4 -k theirs",
        "fft -i -u 3 theirs coils",
        "rss 8 coils truth",
    ):
        subprocess.run(["bart", *words.split()], cwd=tmp_path, check=True)
    assert error(dr.load_image(tmp_path / "image.cfl").data.abs(), X) < 0.01
    assert (
        error(dr.reconstruct(tmp_path / "theirs.cfl").data.abs(), dr.load_image(tmp_path / "truth.cfl").data.abs())
        < 0.05
    )
