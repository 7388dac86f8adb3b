import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import diffrecon as dr
from diffrecon.reconstruction.defaults.methods import METHODS
from tests.helpers import error


def test_compare_runs_every_method(run):
    run("simulate", "dutta-2", "--size", 24, "--photons", 1e5, "--seed", 0, "-o", "scan.h5", "--truth", "truth.nii")
    methods = ",".join([*(name for name in METHODS if name != "transmission-ml"), "ct-small"])
    records = json.loads(run("compare", "scan.h5", "--methods", methods, "--truth", "truth.nii", "--json").stdout)
    errors = {record["method"]: record["relative_error"] for record in records}
    assert errors.pop("backprojection") < 0.6 and max(errors.values()) < 0.25 and Path("compare.png").exists()


@pytest.mark.parametrize(
    ("phantom", "scanner"),
    [
        ("dutta-2", "fan"),
        ("dutta-2", "pet"),
        ("dutta-2", "mri"),
        *(("random-ellipsoids", s) for s in ("parallel", "cone", "pet", "spect")),
    ],
)
def test_every_modality_goes_from_phantom_to_image(run, phantom, scanner):
    run(
        "simulate",
        phantom,
        "--scanner",
        scanner,
        "--size",
        32,
        "--acceleration",
        2,
        "--seed",
        1,
        "-o",
        "s.h5",
        "--truth",
        "t.h5",
    )
    assert json.loads(run("reconstruct", "s.h5", "-o", "x.nii.gz", "--json").stdout)["shape"][-1] == 32
    assert error(dr.load_image("x.nii.gz").data, dr.load_image("t.h5").data) < 0.3


def test_models_tuning_and_a_ct_for_attenuation(run):
    run(
        "simulate",
        "dutta-2",
        "--scanner",
        "pet",
        "--size",
        32,
        "--counts",
        5e4,
        "--seed",
        0,
        "-o",
        "s.h5",
        "--truth",
        "t.npy",
    )
    errors = []
    for words in (["--method", "mlem"], ["--method", "mlem", "--tune"], ["--model", "pet-small"]):
        assert run("reconstruct", "s.h5", *words, "-o", "x.npy", "--force").exit_code == 0
        errors.append(error(np.load("x.npy"), np.load("t.npy")))
    assert max(errors[1:]) < 0.7 * errors[0]
    grid = dr.Grid((100, 100), 3.0)
    dr.save("ct.nii", dr.Image(1000 * (dr.phantoms.dutta_2().rasterize(grid) > 0) - 1000, grid))
    assert "511 keV" in run("reconstruct", "s.h5", "--attenuation", "ct.nii", "-o", "corrected.npy").stderr
    assert np.load("corrected.npy").sum() > 4 * np.load("t.npy").sum()


def test_transmission_counts(run, data):
    folder = data / "pet-transmission"
    words = "--method", "transmission-ml", "--iterations", 5, "--spacing", 3.375, "--size", 80, "-o", "x.npy"
    assert run("reconstruct", folder / "phan_trans.mat", "--flats", folder / "phan_blank.mat", *words).exit_code == 0
    assert np.load("x.npy")[36:44, 38:42].mean() == pytest.approx(0.0096, abs=0.001)


def test_an_interrupt_leaves_the_old_file(run, monkeypatch):
    run("simulate", "dutta-2", "--size", 16, "-o", "s.h5", "--truth", "x.npy")
    before = Path("x.npy").read_bytes()

    def interrupted(file, data):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr("diffrecon.io._save.write_values", interrupted)
    assert run("reconstruct", "s.h5", "-o", "x.npy", "--force").exit_code == 130
    assert Path("x.npy").read_bytes() == before and len(list(Path().iterdir())) == 2


def test_help_needs_no_heavy_library():
    script = "import sys; from diffrecon.cli import main; main(['reconstruct', '--help'], standalone_mode=False); "
    script += "print({'torch', 'numpy', 'numba'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.endswith("set()\n")


def test_torchrun_gives_the_same_image(run):
    run("simulate", "dutta-2", "--scanner", "pet", "--size", 24, "-o", "s.h5")
    words = ["reconstruct", "s.h5", "--method", "bsrem", "--subsets", "3", "-o"]
    run(*words, "one.npy")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    subprocess.run(
        [*torchrun, "-m", "diffrecon", *words, "two.npy"],
        check=True,
        timeout=200,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
    )
    assert error(np.load("two.npy"), np.load("one.npy")) < 1e-5
