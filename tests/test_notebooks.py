"""Each notebook runs, with the sizes in its first code cell made small."""

import os
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.fixture(scope="module")
def kernel():
    """One for all, since its imports take longer than a small notebook."""
    manager = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    manager.start_kernel(env=os.environ | {"PATH": path, "OMP_NUM_THREADS": "1"})
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, request, kernel):
    if "real" in path.stem:
        request.getfixturevalue("data")
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    code[0].source = f"%reset -f\n%cd -q {tmp_path}\nsize, examples, epochs, steps, iterations = 24, 12, 1, 3, 1"
    client = NotebookClient(notebook, kernel, timeout=300)
    client.execute()
    client.kc.stop_channels()
    assert "image/png" in code[-1].outputs[-1]["data"]
