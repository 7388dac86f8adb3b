import itertools
import math

import pytest
import torch

import diffrecon as dr

POTENTIALS = {
    "quadratic": lambda t: t * t,
    "geman-mcclure": lambda t: t * t / (1 + t * t),
    "hebert-leahy": lambda t: math.log(1 + t * t),
    "log-cosh": lambda t: math.log(math.cosh(t)),
    "huber": lambda t: t * t / 2 if abs(t) < 1 else abs(t) - 0.5,
}


@pytest.mark.parametrize("name", POTENTIALS)
@pytest.mark.parametrize(("neighbors", "reach"), [(4, 1), (8, 2), (6, 1), (18, 2), (26, 3)])
def test_energy_is_a_sum_over_pairs(name, neighbors, reach):
    x = torch.randn((3, 4) if neighbors in (4, 8) else (2, 3, 4), dtype=torch.float64, requires_grad=True)
    total = 0
    for p, q in itertools.combinations(itertools.product(*map(range, x.shape)), 2):
        if math.dist(p, q) ** 2 < reach + 0.1:
            total += POTENTIALS[name]((x[p] - x[q]).item() / 0.7) / math.dist(p, q)
    prior = dr.priors.Gibbs(name, 0.3, 0.7, neighbors)
    assert prior(x).item() == pytest.approx(0.3 * total)
    torch.testing.assert_close(prior.gradient(x.detach()), torch.autograd.grad(prior(x), x)[0])


@pytest.mark.parametrize("name", POTENTIALS)
def test_finite_at_equal_neighbours_and_huge_steps(name):
    x = torch.tensor([[0.0, 0.0, 1e6], [0.0, 0.0, 0.0]], requires_grad=True)
    gradient = dr.priors.Gibbs(name, 1.0).gradient(x)
    assert gradient.isfinite().all() and torch.autograd.grad(gradient.square().sum(), x)[0].isfinite().all()
