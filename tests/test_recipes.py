"""Each recipe of the manual runs at its small size, draws its picture, and shows what it claims."""

import re

import pytest

from experiments.recipes import RECIPES, code_of, run_script
from experiments.report import DOCS

pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers", "ignore:.*LeafSpec")
CLAIMS = {
    "own-training": lambda n: n["scores"]["learned"] > n["scores"]["FBP"],
    "one-scan": lambda n: n["misfits"]["trained"] < n["misfits"]["FBP"],
    "guided-pet": lambda n: n["errors"]["pet-brain"][0] < n["errors"]["Bowsher"][0] < n["errors"]["OSEM"][0],
    "spect": lambda n: 3 * n["means"]["largest rod"] < n["means"]["middle"] == pytest.approx(n["means"]["edge"], 0.2),
    "pet-activity": lambda n: n["means"] == pytest.approx({"lesion": 2e4, "tissue": 4e3}, 0.1),
    "spect-activity": lambda n: n["means"] == pytest.approx({"lesion": 1e5, "tissue": 2e4}, 0.1),
    "learned-mri": lambda n: n["scores"]["MoDL"] > n["scores"]["zero-filled"],
    "diffusion": lambda n: n["covered"] > 0.6 and (n["mean"] - n["truth"]).norm() < 0.1 * n["truth"].norm(),
    "motion": lambda n: n["values"]["corrected"] > 0.9 * n["values"]["first gate"] > n["values"]["gates summed"],
    "calibration": lambda n: abs(n["column"] - 296) < 0.5,
    "other-libraries": lambda n: (
        n["difference"] < 1e-6 and (n["from_deepinv"] - n["truth"]).norm() < 0.2 * n["truth"].norm()
    ),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_recipe(name, tmp_path, request, monkeypatch):
    code, names = code_of(name, small=True), {"__name__": "tests.recipe"}
    if re.search(r"dr\.datasets|benchmark\(", code):
        request.getfixturevalue("data")
    monkeypatch.chdir(tmp_path)
    exec(compile(code, name, "exec"), names)
    assert CLAIMS[name](names) and (tmp_path / f"{name}.png").stat().st_size > 3000


def test_two_processes_share_the_views(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = run_script("several-devices", small=True)
    assert "took 60 of 120 views" in printed and float(printed.split()[-1]) < 0.25


def test_every_recipe_is_run_and_shown():
    assert set(RECIPES) == {*CLAIMS, "several-devices"}
    gallery = (DOCS / "recipes" / "index.md").read_text()
    assert all(
        f"recipe-{name}.png" in gallery and f"recipe-{name}.png" in RECIPES[name].read_text() for name in RECIPES
    )
