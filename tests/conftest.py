import gc
import os
from pathlib import Path

import pytest
import torch

DATA = Path(__file__).parents[2] / "shared" / "data"

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
gc.set_threshold(50_000)  # at the default, looking through torch's objects takes a quarter of the compiler's tests


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def data():
    """The folder of real scans."""
    if not DATA.is_dir():
        pytest.skip(f"the real scans are not in {DATA}")
    return DATA


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command line in an empty folder."""
    from click.testing import CliRunner

    from diffrecon.cli import main

    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
