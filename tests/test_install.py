"""The package works when it is installed, away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import diffrecon as dr
from tests.helpers import error

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_and_read_only(source, tmp_path):
    tree, site, home = tmp_path / "tree", tmp_path / "site", tmp_path / "home"
    shutil.copytree(ROOT / "diffrecon", tree / "diffrecon", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tree)
    pip, offline = [sys.executable, "-m", "pip", "--quiet"], ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", *offline, "-w", tmp_path, tree], check=True)
    else:
        for words in (
            ["init", "-q"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-qm", "Test"],
        ):
            subprocess.run(["git", *words], cwd=tree, check=True)
    target = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{tree.as_uri()}"
    subprocess.run([*pip, "install", *offline, "--no-compile", "--target", site, target], check=True)
    assert len(list(site.glob("diffrecon/learning/models/*"))) == 7 and (site / "diffrecon" / "py.typed").exists()
    assert len(list(site.glob("diffrecon/learning/recipes/*"))) == 5

    # Permissions do not stop root, so plain files take the place of the home and of every cache folder.
    for path in (home, *(folder / "__pycache__" for folder in site.glob("diffrecon/**/"))):
        path.touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_"))} | {
        "HOME": str(home),
        "PYTHONPATH": str(site),
    }
    truth = dr.phantoms.dutta_2().rasterize(grid := dr.Grid((48, 48)))
    np.save(tmp_path / "y.npy", dr.projector(dr.ParallelBeam(60, 48), grid)(truth))
    commands = [["reconstruct", "y.npy", "--center", "23.5", "-o", "x.npy"], *[["demo"]] * (source == "wheel")]
    script = f"""
import diffrecon.cli as c
assert {str(site)!r} in c.__file__
for words in {commands}:
    c.main(words, standalone_mode=False)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    assert error(np.load(tmp_path / "x.npy"), truth) < 0.12
    assert (tmp_path / "demo.png").exists() == (source == "wheel")
