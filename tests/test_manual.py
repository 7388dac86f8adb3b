"""Every example of the README and the manual runs. Those of the recipes run in test_recipes."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import diffrecon as dr
from tests import users_files

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
TEXTS = {page.name: page.read_text() for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
PAGES = {name: blocks for name, text in TEXTS.items() if (blocks := BLOCK.findall(text))}
#: What would take minutes, a download or a GPU, and what stands in for it.
SHORTER = {
    "train ct-ellipses": "train short.yaml",
    "benchmark ellipses": "benchmark ellipses --count 1 --no-classical",
    "limit_test_batches=0": "limit_test_batches=0, limit_val_batches=1, max_steps=1",
    'score(solver, "validation")': 'score(solver, "validation", count=1)',
    'pretrained="download"': "pretrained=None, nc=(4, 4, 4, 4), nb=1",
    "fullgraph=True": 'fullgraph=True, backend="eager"',
    "DeepImagePrior()": "DeepImagePrior(iterations=20)",
    "--device cuda": "--device cpu",
}
#: Commands that are too long to run twice, with the tests that run them.
ELSEWHERE = {
    "pip install": "test_install.py",
    "make demo": "cli/test_commands.py",
    "make test": "test_manual.py",
    "diffrecon info --check": "test_self_check.py",
    "python -m experiments.gpu": "test_gpu_job.py",
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    users_files.write_all(folder := tmp_path_factory.mktemp("files"))
    recipe = (ROOT / "diffrecon/learning/recipes/ct-ellipses.yaml").read_text()
    short = re.sub(r"(epochs|iterations|batch_size|limit_train_batches|limit_val_batches): \d+", r"\1: 1", recipe)
    (folder / "short.yaml").write_text(short)
    return folder


def run_command(line, run):
    program, *words = shlex.split(line, comments=True)
    if program == "torchrun":
        subprocess.run([sys.executable, "-m", "torch.distributed.run", *words], check=True)
    else:
        assert program == "diffrecon" and (done := run(*words)).exit_code == 0, (line, done.stderr)


def run_yaml(text, run):
    Path("example.yaml").write_text(text)
    if "solver:" in text:
        assert run("train", "example.yaml").exit_code == 0
    else:
        dr.save("fan.npy", torch.zeros(8, 16))
        assert "FanBeam" in run("info", "fan.npy", "--geometry", "example.yaml").stdout


@pytest.mark.filterwarnings("ignore:DeepImagePrior was still gaining")
@pytest.mark.parametrize("page", PAGES)
def test_page(page, files, run, tmp_path, monkeypatch, request):
    """A page's Python shares its names from top to bottom. Each block starts with the user's files as they were."""
    names = {"__name__": "tests.page"}
    if re.search(r'"ct-tooth"|dr\.datasets', "".join(code for _, code in PAGES[page])):
        request.getfixturevalue("data")
    shutil.copytree(files, tmp_path / "python")
    for number, (language, code) in enumerate(PAGES[page]):
        for long, short in SHORTER.items():
            code = code.replace(long, short)
        if language in ("python", "py"):
            monkeypatch.chdir(tmp_path / "python")
            exec(compile(code, page, "exec"), names)
            continue
        monkeypatch.chdir(shutil.copytree(files, tmp_path / str(number)))
        if language == "yaml":
            run_yaml(code, run)
            continue
        assert language == "sh"
        for line in code.splitlines():
            if not line.startswith(tuple(ELSEWHERE)):
                run_command(line, run)
    images = [value.data if isinstance(value, dr.Image) else value for value in names.values()]
    assert all(value.isfinite().all() for value in images if isinstance(value, torch.Tensor))
    if page == "README.md":
        check_the_number(names)


def check_the_number(names):
    """The cylinder gave 10 counts for each mm in 100 s, during which fluorine-18 decays by 0.5% on average."""
    activity = 2.1e4 * 10 / 100 * 1.005
    expected = activity / (350e6 * 0.5 ** (3600 / 6586) / 70e3)
    suv, lesion = names["suv"], names["lesion"]
    assert suv.resample(lesion).data[lesion.data > 0].mean() == pytest.approx(expected, rel=0.05)


def test_each_stand_in_is_still_needed():
    code = "\n".join(code for blocks in PAGES.values() for _, code in blocks)
    assert all(text in code for text in (*SHORTER, *ELSEWHERE))
    assert all((ROOT / "tests" / name).exists() for name in ELSEWHERE.values())
