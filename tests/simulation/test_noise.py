import math

import pytest
import torch

import diffrecon as dr


@pytest.mark.parametrize(
    ("name", "setting", "variance"),
    [("poisson_noise", 4.0, 0.5), ("gaussian_noise", 0.3, 0.09), ("lambert_beer_noise", 1e4, math.exp(2) / 1e4)],
)
def test_mean_variance_and_seed(name, setting, variance):
    first, second = (getattr(dr.simulation, name)(torch.full((100_000,), 2.0), setting, seed=1) for _ in range(2))
    assert torch.equal(first, second)
    assert float(first.mean()) == pytest.approx(2, rel=0.005)
    assert float(first.var()) == pytest.approx(variance, rel=0.03)
