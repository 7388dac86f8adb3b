"""The examples in the docstrings run."""

import doctest
import importlib
import pkgutil
import subprocess
import sys

import pytest
import torch

import diffrecon as dr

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
