import functools
import gzip
import hashlib
import http.server
import json
import threading
import types
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import diffrecon as dr
from diffrecon import _packing


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("pooch.core.time", types.SimpleNamespace(sleep=lambda seconds: None))


@pytest.mark.parametrize("packed", [False, True])
def test_a_download_outlasts_a_busy_server_and_a_cut_connection(tmp_path, monkeypatch, packed):
    answers = [(503, b"")] * 5 + [(200, b"cou"), (200, b"counts")]

    class Flaky(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            status, content = answers.pop(0)
            self.send_response(status)
            self.send_header("Content-Length", "6")
            self.end_headers()
            self.wfile.write(content)

    packing, checksum = _packing.zipped("{}.bin", [1]) if packed else None, hashlib.sha256(b"counts").hexdigest()
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Flaky) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        source = dr.datasets._Source("", "a/b", "c", "", {"scan": checksum}, packing)
        monkeypatch.setattr(dr.datasets, "_SOURCES", {"flaky": source})
        monkeypatch.setattr(dr.datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("DIFFRECON_DATA", raising=False)
        with pytest.raises(OSError, match=r"cannot download.*503"):
            dr.datasets.fetch("flaky")
        path = dr.datasets.fetch("flaky")
        server.shutdown()
    assert (zipfile.ZipFile(path).read("1.bin") if packed else path.read_bytes()) == b"counts"
    assert not answers and list(path.parent.iterdir()) == [path]


def test_a_download_is_checked_and_kept(tmp_path, monkeypatch, capsys):
    (served := tmp_path / "served" / "owner" / "repository" / "commit" / "data").mkdir(parents=True)
    (served / "scan.bin").write_bytes(b"counts")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        checksums = {"good": hashlib.sha256(b"counts").hexdigest(), "bad": "0" * 64}
        sources = {
            name: dr.datasets._Source("Licence: MIT.", "owner/repository", "commit", "data", {"scan.bin": c})
            for name, c in checksums.items()
        }
        monkeypatch.setattr(dr.datasets, "_SOURCES", sources)
        monkeypatch.setattr(dr.datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("DIFFRECON_DATA", raising=False)
        assert dr.datasets.fetch("good").read_bytes() == b"counts"
        with pytest.raises(OSError, match="does not match"):
            dr.datasets.fetch("bad")
        server.shutdown()
    assert dr.datasets.fetch("good").is_file() and not list((tmp_path / "cache" / "bad").iterdir())
    assert "Licence: MIT." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "kind", "shape"),
    [
        ("ct-tooth", "ct", [2, 181, 640]),
        ("ct-fan-htc", "ct", [721, 560]),
        ("ct-nexus", "ct", [22, 3001, 26]),
        ("pet-transmission", "ct", [192, 160]),
        ("pet-listmode", "pet", [218881]),
        ("pet-sinogram", "pet", [27, 64, 75]),
        ("spect-simset", "spect", [120, 64, 128]),
        ("mri-brain", "mri", [8, 230, 180]),
        ("image-abdomen", "image", [112, 101, 122]),
        ("ct-fan-htc/htc2022_ta_full_recon_fbp.mat", "image", [512, 512]),
        ("image-abdomen/example_mr_sm.nii.gz", "image", [20, 91, 117]),
        ("image-ct-liver/CRLM-CT-1004_dicom.zip", "image", [7, 512, 512]),
        ("image-mr-brain/T1w_dicom.zip", "image", [36, 384, 274]),
        ("image-pet-body/STS_001_FDG_PET_dicom.zip", "image", [267, 128, 128]),
    ],
)
def test_info_describes_the_real_data(run, data, name, kind, shape):
    facts = json.loads(run("info", data / name if "/" in name else name, "--json").stdout)
    assert (facts.get("modality", facts["kind"]), facts["shape"]) == (kind, shape)


def test_labels_are_packed_from_the_published_volumes(tmp_path, monkeypatch):
    volume, raw = (np.arange(4 * 6 * 8) % 12).reshape(4, 6, 8), tmp_path / "volume.mnc"
    with scipy.io.netcdf_file(raw, "w") as file:
        for axis, size in zip(("zspace", "yspace", "xspace"), volume.shape):
            file.createDimension(axis, size)
        file.createVariable("image", "b", ("zspace", "yspace", "xspace"))[:] = volume
    expected, asked = volume[::2, ::2, ::2].astype(np.uint8), []

    def download(self, url, target, _):
        asked.append(url)
        Path(target).write_bytes(gzip.compress(raw.read_bytes()))

    files = {"labels.npz": hashlib.sha256(expected.tobytes()).hexdigest()}
    source = dr.datasets._Source("", "a/b", "c", "", files, _packing.brainweb([4]))
    monkeypatch.setattr(dr.datasets, "_SOURCES", {"heads": source})
    monkeypatch.setattr("pooch.HTTPDownloader.__call__", download)
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.delenv("DIFFRECON_DATA", raising=False)
    for _ in range(2):
        assert np.array_equal(np.load(dr.datasets.fetch("heads"))["subject04"], expected)
    assert len(asked) == 1 and asked[0].endswith("/a/b/c/subject04_crisp_v.mnc.gz")


def test_a_series_is_packed_from_its_files_and_checked(data, tmp_path, monkeypatch):
    published, spoiled = zipfile.ZipFile(data / "image-ct-liver" / "CRLM-CT-1004_dicom.zip"), [b"?"]

    def download(self, url, target, _):
        Path(target).write_bytes(published.read(url.rpartition("/")[2]) + b"".join(spoiled))

    monkeypatch.setattr("pooch.HTTPDownloader.__call__", download)
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path)
    monkeypatch.delenv("DIFFRECON_DATA", raising=False)
    with pytest.raises(OSError, match="checksum"):
        dr.datasets.fetch("image-ct-liver")
    spoiled.clear()
    assert dr.load_image(dr.datasets.fetch("image-ct-liver")).data.shape == (7, 512, 512)


def test_chest_slices_are_binned_from_dicom(data, tmp_path):
    with np.load(data / "image-ct-chest" / "slices_256.npz") as file:
        assert [f"dicom_dir/{name}" for name in _packing.chest().parts] == file["source"].tolist()
    liver = data / "image-ct-liver" / "CRLM-CT-1004_dicom.zip"
    _packing.chest().write(tmp_path / "one.npz", [("", zipfile.ZipFile(liver).read("1-21.dcm"))])
    expected = torch.nn.functional.avg_pool2d(dr.load_image(liver).data[3:4].clamp_min(-1024), 2)
    assert np.abs(np.load(tmp_path / "one.npz")["hu"] - expected.numpy()).max() <= 0.5
