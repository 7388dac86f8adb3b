import pytest
import torch

import diffrecon as dr
from tests.helpers import error

GRID, BEAM = dr.Grid((64, 64)), dr.ParallelBeam(90, 71)
VIEW, BIN = torch.arange(90)[:, None], torch.arange(71)
MASKS = {
    "limited": VIEW < 70,
    "truncated": (BIN - 35).abs() < 18,
    "hollow": (BIN - 35).abs() > 5,
    "arbitrary": torch.rand(90, 71, generator=torch.Generator().manual_seed(0)) > 0.4,
}


@pytest.mark.parametrize("name", MASKS)
def test_completion_beats_zero_filling(name):
    y, known = dr.phantoms.dutta_2().project(BEAM, GRID), MASKS[name]
    filled = dr.preprocessing.complete(torch.where(known, y, torch.nan), known, BEAM, radius=31)
    assert torch.equal(filled * known, y * known) and filled.min() >= 0
    assert error(filled, y) < 0.5 * error(y * known, y)


def test_a_sinusoid_is_continued():
    y, known = (2 + torch.sin(VIEW * torch.pi / 5)).expand(90, 71), (VIEW < 40) | (VIEW >= 50)
    assert error(dr.preprocessing.complete(y * known, known, dr.FanBeam(90, 71, 1, 200, 300)), y) < 0.01
