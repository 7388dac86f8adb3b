"""Activity and attenuation together."""

import pytest
import torch

import diffrecon as dr
from diffrecon.phantoms import Ellipse, Phantom
from tests.catalog import OPERATORS, gibbs, ring
from tests.helpers import error

GRID, SCANNER = dr.Grid((36, 40), 8.0), dr.PETScanner(128, 300.0, tof=dr.TOF(9, 35.0, 50.0), bins=51)
ACTIVITY = Phantom([Ellipse((5, 0), (130, 100)), Ellipse((-50, 10), 35.0, density=-0.7)], unit=1.0)
MATTER = Phantom([Ellipse((5, 0), (130, 100), density=0.0096), Ellipse((-50, 10), 35.0, density=-0.0066)], unit=1.0)
WATER, LUNG = (..., slice(10, 26), slice(20, 30)), (..., slice(15, 19), slice(12, 16))
Y = ACTIVITY.project(SCANNER) * torch.exp(-MATTER.project(SCANNER.replace(tof=None)))[..., None]
A, TRUTH = dr.projector(SCANNER, GRID), ACTIVITY.rasterize(GRID)
REGION = torch.zeros(GRID.shape).index_put((torch.arange(24, 27)[:, None], torch.arange(16, 24)), torch.ones(()))


@pytest.mark.parametrize("scale", [{"total": torch.tensor([1.0, 3.0]) * TRUTH.sum()}, {"region": REGION}], ids=list)
@pytest.mark.parametrize("start", [None, 0.003])
def test_it_finds_water_and_lung(scale, start):
    doses = torch.tensor([1.0, 3.0]).view(2, 1, 1)
    x, mu = dr.MLAA(10, 4, **scale).joint(doses[..., None] * Y + 2, A.replace(attenuation=start), background=2)
    assert mu[WATER].mean((1, 2)).tolist() == pytest.approx([0.0096] * 2, rel=0.05)
    assert mu[LUNG].mean((1, 2)).tolist() == pytest.approx([0.003] * 2, rel=0.25)
    assert error(x / doses, TRUTH.expand_as(x)) < 0.2


def test_a_map_to_start_from_sets_the_scale():
    assert error(dr.MLAA(5, 4)(Y, A.replace(attenuation=MATTER.rasterize(GRID))), TRUTH) < 0.2


def test_a_call_and_a_saved_model_give_the_activity(tmp_path):
    solver = dr.MLAA(2, 2, region=REGION, prior=gibbs(), attenuation_prior=dr.priors.Gibbs("huber", 0.1, 0.001))
    dr.save_model(tmp_path / "mlaa.safetensors", solver)
    assert torch.equal(dr.load_model(tmp_path / "mlaa.safetensors")(Y, A), solver.joint(Y, A)[0])


@pytest.mark.filterwarnings("ignore:MLAA found")
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_gradients(gradient):
    B = 2 * OPERATORS["tof ring"]().replace(attenuation=0.03)
    y = (1 + B(1 + torch.rand(B.domain_shape).double())).requires_grad_()
    solver = dr.MLAA(2, 2, total=230.0, steps=1, gradient=gradient)
    assert torch.autograd.gradcheck(lambda y: solver.joint(y, B, background=1.0), y, fast_mode=True)


def test_what_it_lacks_is_named():
    with pytest.raises(ValueError, match="time of flight"):
        dr.MLAA(1)(torch.ones(11, 21), ring())
    with pytest.raises(ValueError, match="region must have shape"):
        dr.MLAA(1, region=REGION.T)(Y, A)
    with pytest.raises(ValueError, match="give total or region"):
        dr.MLAA(1)(Y, A)
    with pytest.raises(ValueError, match="outside the body"):
        dr.MLAA(1, region=torch.arange(36 * 40).view(36, 40) < 3)(Y, A)
    with pytest.raises(ValueError, match="give region too"):
        dr.MLAA(1, total=1.0, region_attenuation=0.02)
    with pytest.raises(ValueError, match="Warp"):
        dr.MLAA(1, total=1.0)(Y, A @ dr.Warp(GRID, torch.zeros(2, *GRID.shape)))


@pytest.mark.parametrize("total", [Y.sum(), TRUTH.sum() / 100])
def test_a_total_that_cannot_be_gets_a_warning(total):
    with pytest.warns(RuntimeWarning, match="far from tissue's"):
        dr.MLAA(5, 4, total=total)(Y, A)
