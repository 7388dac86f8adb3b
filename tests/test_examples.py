"""The examples in the docstrings, the README and the manual run."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import diffrecon as dr

ROOT = Path(__file__).parents[1]
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]
MODULES = [m.name for m in pkgutil.walk_packages(dr.__path__, "diffrecon.") if "_kernels" not in m.name]


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    assert not doctest.testmod(
        module, globs={"dr": dr, "torch": torch, "__name__": "tests.docstring"}, verbose=False
    ).failed


def test_heavy_libraries_load_on_first_use():
    heavy = "{'lightning', 'torchvision', 'matplotlib', 'h5py', 'tifffile', 'nibabel', 'pydicom', 'triton'}"
    script = f"import sys, diffrecon as dr; dr.MLEM, dr.projector, dr.load_scan; print({heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    """A page's examples share their names, from top to bottom."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "tests.page"}
    for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(code, page.name, "exec"), names)
    assert all(value.isfinite().all() for value in names.values() if isinstance(value, torch.Tensor))


def test_the_commands_and_files_of_the_manual(run, tmp_path):
    for line in re.findall(r"^\$ diffrecon (.*)", (ROOT / "docs/command-line.md").read_text(), re.MULTILINE):
        assert run(*line.split()).exit_code == 0, line
    for page in ("training", "files"):
        (tmp_path / f"{page}.yaml").write_text(
            re.search(r"```yaml\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.DOTALL)[1]
        )
    assert run("train", "training.yaml").exit_code == 0
    dr.save("fan.npy", torch.zeros(8, 16))
    assert "FanBeam" in run("info", "fan.npy", "--geometry", "files.yaml").stdout
