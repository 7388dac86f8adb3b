import copy

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import diffrecon as dr
from tests.catalog import ANGLES, GRID, VOLUME, tumbling
from tests.helpers import error

TURNS = ANGLES[:5].double() + 0.03
CASES = {
    "parallel": (lambda a, o: dr.ParallelBeam(a, 15, 0.83, o), GRID, [TURNS, 0.37]),
    "fan": (lambda a, s, d, o: dr.FanBeam(a, 15, 1.7, s, d, o), GRID, [TURNS, 30, 55, -0.6]),
    "curved": (lambda d, o: dr.FanBeam(TURNS, 15, 1.7, 30, d, o, "curved"), GRID, [55, -0.6]),
    "helix": (
        lambda a, s, d, o, p: dr.ConeBeam(a, (5, 6), 6.1, s, d, o, p, 0.5),
        VOLUME,
        [TURNS, 60, 100, [0.7, -1.1], 3.0],
    ),
    "free": (lambda v: dr.FreeConeBeam(v, (5, 6)), VOLUME, [tumbling().geometry.vectors]),
}


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", CASES)
def test_gradients_match_finite_differences(name, backend, device):
    build, grid, values = CASES[name]
    values = [torch.as_tensor(v, dtype=torch.float64).clone().requires_grad_() for v in values]
    x = torch.rand(2, *grid.shape, dtype=torch.float64, device=device, requires_grad=True)

    def both(x, *values):
        A = dr.projector(build(*values), grid, backend=backend)
        return A(x), A.subset([3, 1]).H(A(x)[:, :2])

    assert gradcheck(both, (x, *values), fast_mode=True, eps=1e-7, nondet_tol=1e-9)
    assert gradgradcheck(both, (x, *values), fast_mode=True, eps=1e-7, nondet_tol=1e-9)


@pytest.mark.filterwarnings("ignore:FBP needs every line", "ignore:FBP gives a bright rim")
def test_the_operator_follows_its_parameters():
    offset, x = torch.nn.Parameter(torch.tensor(0.0)), torch.rand(GRID.shape)
    A = dr.projector(dr.ParallelBeam(TURNS, 15, offset=offset), GRID)
    before, other = A(x), copy.deepcopy(A)
    offset.data += 1.5
    fixed = dr.projector(dr.ParallelBeam(TURNS, 15, offset=1.5), GRID)
    assert list(A.parameters()) == [offset] and A.geometry.offset == 1.5 and torch.equal(other(x), before)
    for solver in (dr.OSEM(2, 2), dr.FBP(), dr.ART(1)):
        assert error(solver(fixed(x), A), solver(fixed(x), fixed)) < 1e-4
    assert error(torch.func.vmap(A)(x[None])[0], fixed(x)) < 1e-5


@pytest.mark.parametrize("fan", [False, True])
def test_single_precision_agrees_with_double(fan):
    angles, offset = torch.nn.Parameter(torch.rand(9, dtype=torch.float64) * 7), torch.nn.Parameter(torch.tensor(0.3))
    beam = dr.FanBeam(angles, 70, 1.7, 150, 300, offset) if fan else dr.ParallelBeam(angles, 70, 0.8, offset)
    A = dr.projector(beam, dr.Grid((45, 50)))
    x, y = torch.rand(2, 45, 50), torch.randn(2, 9, 70)
    single, double = (torch.autograd.grad((A(t) * y).sum(), [angles, offset]) for t in (x, x.double()))
    assert all(error(a, b) < 1e-3 for a, b in zip(single, double))
