"""Any ordinary scan gives a small error, or a message that names the cause.

``DIFFRECON_DRAWS=4000`` runs that many in place of the quick set.
"""

import os

import pytest

from tests.io.drawn_scans import trial, verdict


@pytest.mark.sweep
@pytest.mark.parametrize("first", range(0, int(os.environ.get("DIFFRECON_DRAWS", 100)), 20))
def test_the_image_is_right_or_the_cause_is_named(first, tmp_path):
    verdicts = []
    for seed in range(first, first + 20):
        scan, error, said = trial(seed, tmp_path)
        verdicts.append(verdict(scan, error, said))
        assert verdicts[-1] != "wrong", f"draw {seed}, {scan.facts}, has the error {error}:\n{said}"
        assert scan.excuses or "Warning" not in said or scan.facts["form"] == "counts", f"draw {seed}:\n{said}"
    assert verdicts.count("right") >= 8
