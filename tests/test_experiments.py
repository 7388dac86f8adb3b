"""Every experiment runs at its small size, writes its results, and shows its effect."""

import importlib
import json
import shutil

import pytest

from experiments.benchmarks import __main__ as benchmarks
from experiments.runner import save

CLAIMS = {
    "acceleration": lambda n: n["10 EMS iterations"][0] > 20 and n["EM with RRE, order 2, 4 cycles"][0] > 26,
    "image_models": lambda n: min(n["bilinear"]) < min(n["pixel"]),
    "inversion": lambda n: n["impulse 9²"][0] < 1e-6 and n["logo 21²"][3] < n["logo 21²"][2],
    "figures_of_merit": lambda n: n["MLEM"][-1] > min(n["MLEM"]) and n["MAP"][-1] < 1.02 * min(n["MAP"]),
    "noise_resolution": lambda n: all(
        curve[0][0] < curve[-1][0] and curve[0][1] > curve[-1][1] for curve in n.values()
    ),
    "few_views": lambda n: n["SART, 20"][0] < n["SART, 20"][1] < n["FBP"][1],
    "potentials": lambda n: n["log-cosh"][0] < 0.1,
    "limited_angle": lambda n: all(completed < zeros for zeros, completed in n.values()),
    "transmission": lambda n: (
        abs((ml := n["Likelihood with a Huber prior"])[0] - 0.01) < 0.001 and ml[1] < n["FBP, Hann"][1]
    ),
    "learned_steps": lambda n: sum(n["Learned steps"]) / len(n["Learned steps"]) > 25,
    "held_out": lambda n: all(found > best - 0.7 for found, best in n.values()),
    "headline": lambda n: n["ellipses"][1] < 0.8 * n["ellipses"][0],
    "measured": lambda n: all(ours < 0.5 * plain for plain, ours in n.values()),
    "general": lambda n: all(ours > rival + 1.5 and contrast > 0.7 for rival, ours, _, contrast in n.values()),
    "low_dose": lambda n: all(max(case["errors"][2:]) < case["errors"][1] < case["errors"][0] for case in n.values()),
    "no_truth": lambda n: all(scores["mse"] > scores["untrained"] for scores in n.values()),
    "uncertainty": lambda n: max((bias := n["Gaussian, 30"])[:2]) < 0.25 and 0.8 < bias[2] < bias[3] < 1.05,
    "motion": lambda n: min(n["known motion"], n["estimated motion"]) > 0.9 * n["still"] > 1.5 * n["moving"],
    "patlak": lambda n: all(direct < 0.85 * fitted for fitted, direct in n.values()),
    "attenuation": lambda n: all(abs(water - 1) < 0.05 for water, *_ in n.values()),
    "spiral": lambda n: n["the map, +400 Hz"] > 1.08 * max(n["no map"], n["no map, +400 Hz"]),
    "pet_model": lambda n: n["psnr"] == sorted(n["psnr"]),
    "tubes": lambda n: n[10]["found"] > 0.8,
    "calibration": lambda n: abs(n["axis"][-1] - 296) < 0.5 and n["angles"][-1] < 0.25,
}
MEASURED = {
    "calibration",
    "general",
    "limited_angle",
    "low_dose",
    "measured",
    "no_truth",
    "transmission",
    "uncertainty",
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", CLAIMS)
def test_experiment(name, tmp_path, request):
    if name in MEASURED:
        request.getfixturevalue("data")
    if name == "spiral":
        request.getfixturevalue("unlisted")("mri-spiral")
    result = importlib.import_module(f"experiments.{name}").run(small=True)
    save(result, name, tmp_path)
    assert json.loads((tmp_path / f"{name}.json").read_text())["table"]
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
    assert CLAIMS[name](result.numbers), result.numbers


def test_each_benchmark_has_its_own_name_and_its_own_rows(tmp_path, monkeypatch):
    assert len(benchmarks.BENCHMARKS) == sum(len(module.BENCHMARKS) for module in benchmarks.MODULES)
    page = shutil.copy(benchmarks.DOCS / "performance.md", tmp_path / "performance.md")
    monkeypatch.setattr(benchmarks, "DOCS", tmp_path)
    for name in benchmarks.BENCHMARKS:
        benchmarks.write_rows(name, f"| `{name}`: new |")
    rows = [line for line in page.read_text().splitlines() if line.startswith(("| `", "|  |"))]
    assert sorted(rows) == sorted(f"| `{name}`: new |" for name in benchmarks.BENCHMARKS)
