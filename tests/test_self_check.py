"""``diffrecon info --check``."""

import json

import pytest

from diffrecon.cli import _check


@pytest.fixture
def cases(monkeypatch):
    few = {name: (16, _check.CASES[name][1]) for name in ("parallel beam", "MAPEM, Gibbs")}
    monkeypatch.setattr(_check, "CASES", few)
    return few


def test_each_kernel_is_compared_and_timed(run, cases):
    result = run("info", "--check", "--json")
    lines = json.loads(result.stdout)["kernels"]
    assert result.exit_code == 0 and [line["kernel"] for line in lines] == list(cases)
    assert all(line["result"] == "ok" and 0 < line["error"] < 1e-4 and line["ms"] > 0 for line in lines)


def test_the_report_goes_on_after_a_wrong_kernel_and_a_broken_one(run, cases):
    def wrong(trial):
        return lambda: [trial.random(3) * (1.1 if trial.backend == "auto" else 1)]

    def broken(trial):
        raise RuntimeError("no such instruction")

    cases.update({"first": (4, wrong), "second": (4, broken), "third": cases.pop("parallel beam")})
    result = run("info", "--check")
    assert result.exit_code == 1 and "2 of 4 checks failed" in result.stderr and "third" in result.stdout
    assert "first: WRONG" in result.stdout and "second: FAILED with RuntimeError: no such instruction" in result.stdout


@pytest.mark.parametrize(
    ("words", "advice"), [(("pet-small", "--check"), "no file"), (("--device", "cpu"), "add --check")]
)
def test_options_that_do_not_go_together(run, words, advice):
    result = run("info", *words)
    assert result.exit_code != 0 and advice in result.stderr
