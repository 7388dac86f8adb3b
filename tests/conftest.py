import gc
import os
import warnings
from pathlib import Path

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # or the compiler searches for a driver again and again
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
gc.set_threshold(50_000)  # at the default, looking through torch's objects takes a quarter of the compiler's tests


def pytest_collection_finish():
    gc.freeze()  # what the imports made stays to the end, and a full collection would take seconds to look through it


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def data():
    """The folder of real scans, from which ``dr.datasets`` reads too. So no test downloads anything."""
    if not (folder := os.environ.get("DIFFRECON_DATA")):
        pytest.skip("it needs real scans; set DIFFRECON_DATA as CONTRIBUTING.md says")
    return Path(folder).expanduser()


@pytest.fixture
def unlisted(data):
    """Finds the folder of a scan that ``dr.datasets`` does not offer."""

    def folder(name):
        if not (data / name).is_dir():
            pytest.skip(f"{name} is not in DIFFRECON_DATA")
        return data / name

    return folder


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command line in an empty folder."""
    from click.testing import CliRunner

    from diffrecon.cli import main

    monkeypatch.chdir(tmp_path)

    def invoke(*words):
        with warnings.catch_warnings(action="default"):  # as for a user: the command prints them
            return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)

    return invoke
