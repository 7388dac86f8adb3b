import torch

import diffrecon as dr
from tests.helpers import error


def test_stripes_go_and_the_object_stays():
    clean = dr.phantoms.dutta_2().project(dr.ParallelBeam(180, 160), dr.Grid((128, 128)))
    striped = clean.clone()
    striped[:, [1, 50, 51, 77, 100]] += clean.max() * torch.tensor([0.2, 0.3, 0.3, -0.2, 0.25])
    assert error(dr.preprocessing.remove_stripes(striped, 7), clean) < 0.15 * error(striped, clean)
    assert error(dr.preprocessing.remove_stripes(clean, 7), clean) < 0.01
