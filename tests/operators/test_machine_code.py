"""What Triton's compiler makes of each launch, for an A100 and an H100."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("triton")
ROOT = Path(__file__).parents[2]
SCATTERS = ("RED", "REDG", "ATOMG")


@pytest.fixture(
    scope="module",
    params=[("80", "1", "4"), ("90", "4", "2:float64:cone beam", "2:float64:Bowsher")],
    ids=["sm_80", "sm_90"],
)
def launches(request, tmp_path_factory):
    architecture, *batches = request.param
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path_factory.mktemp("triton"))}
    command = [sys.executable, "-m", "experiments.gpu.machine_code", architecture, "32", *batches]
    result = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    return [json.loads(line) for line in result.stdout.splitlines()]


def inner_loops(launch):
    return [loop for loop in launch["loops"] if loop["innermost"]]


def launched_kernels():
    """In the source, a kernel is a function whose first argument is the count of its items."""
    sources = "".join(path.read_text() for path in (ROOT / "diffrecon/_kernels/gpu").glob("*.py"))
    return set(re.findall(r"@triton.jit\ndef ([a-z]\w+)\(\s+count:", sources)) | {"formula", "pair_formula"}


@pytest.mark.sweep
def test_compiled_kernels(launches):
    """One test, so that only one worker compiles."""
    assert {launch["kernel"] for launch in launches} == launched_kernels()
    assert [launch for launch in launches if launch["spilled"]] == []
    assert [launch for launch in launches if any("BAR" in loop for loop in inner_loops(launch))] == []

    scattering = {
        launch["kernel"] for launch in launches if any(name in loop for loop in launch["loops"] for name in SCATTERS)
    }
    assert scattering == {"listed", "timed", "sinogram", "timed_sinogram", "weigh"}

    for case, kernel, loads, most in [("parallel beam", "listed", 2, 34), ("cone beam", "cone", 4, 53)]:
        launch = next(launch for launch in launches if (launch["case"], launch["kernel"]) == (case, kernel))
        step = min(inner_loops(launch), key=lambda loop: loop["instructions"])
        assert step["LDG"] == loads and step["instructions"] <= most * launch["batch"]


@pytest.mark.sweep
def test_a_warp_reads_neighbouring_memory_in_every_direction():
    command = [sys.executable, "-m", "experiments.gpu.sectors", "64", "1", "curved fan beam", "PET sinogram"]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    result = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True, check=True)
    worst = [line["most"] for line in map(json.loads, result.stdout.splitlines())]
    assert len(worst) == 4 and max(worst) < 10  # of 32
