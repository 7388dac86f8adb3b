"""An operator is not changed by later edits to the arrays that it was given, and refuses a map in another unit."""

import numpy as np
import pytest
import scipy.sparse
import torch

import diffrecon as dr
from tests.catalog import FRAMES, GRID, VOLUME, blocks, parallel, ring, spect

RANDOM = np.random.default_rng(0)
PLANE, RAYS = GRID.shape, (12, 17)
BUILDERS = {
    "attenuation": (PLANE, lambda a: ring(attenuation=a)),
    "map as an image": (PLANE, lambda a: ring(attenuation=dr.Image(a, GRID))),
    "replaced map": (VOLUME.shape, lambda a: spect().replace(attenuation=a)),
    "normalization": (RAYS, lambda a: parallel().replace(normalization=a)),
    "weights": (RAYS, lambda a: a * parallel()),
    "mask": (PLANE, lambda a: dr.MRI(GRID, a)),
    "coil maps": ((2, *PLANE), lambda a: dr.MRI(GRID, coil_maps=a)),
    "t2": (PLANE, lambda a: dr.MRI(GRID, t2=a, times=0.01 * torch.rand(PLANE))),
    "times": (PLANE, lambda a: dr.MRI(GRID, t2=0.02, times=a)),
    "trajectory": ((9, 2), lambda a: dr.MRI(dr.Grid(PLANE, 48.0), trajectory=a)),
    "displacement": ((2, *PLANE), lambda a: dr.Warp(GRID, a)),
    "basis": ((3, 2), lambda a: dr.Dynamic(parallel(), FRAMES, a)),
    "matrix": ((5, 4), dr.MatrixOperator),
    "sparse": ((4,), lambda a: dr.MatrixOperator(scipy.sparse.csr_array((a, range(4), range(5))))),
    "angles": ((5,), lambda a: dr.projector(dr.ParallelBeam(a, 9), GRID)),
    "efficiencies": ((24,), lambda a: dr.projector(dr.DetectorArray(blocks().positions, efficiencies=a), VOLUME)),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", BUILDERS)
def test_later_edits_do_not_reach_it(name, dtype):
    shape, build = BUILDERS[name]
    given = RANDOM.uniform(0.005, 0.01, shape).astype(dtype)
    torch.manual_seed(0)
    untouched = build(given.copy())
    torch.manual_seed(0)
    A = build(given)
    given *= 3
    x = torch.rand(A.domain_shape)
    assert torch.equal(A(x), untouched(x)) and A(x).any()


def test_a_map_per_cm_is_refused_even_if_lungs_fill_most_of_it():
    mu = torch.full(PLANE, 0.03)
    mu[:3] = 0.096
    for given, message in ((mu, "per cm"), (-mu / 10, "its sign")):
        with pytest.raises(ValueError, match=message):
            ring(attenuation=given)
    mu[:3], mu[0] = 0.0154, 0.3  # a metal implant, per mm
    assert ring(attenuation=mu).attenuation.max() == pytest.approx(0.3)
