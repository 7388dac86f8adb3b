"""What the formulas do unasked: extend truncated views, apply SPECT's map, and window k-space."""

import numpy as np
import pytest
import torch

import diffrecon as dr
from tests.helpers import error


def disc(radius):
    return dr.phantoms.Phantom([dr.phantoms.Ellipse((1, -2), radius)], unit=1)


@pytest.mark.parametrize("beam", [dr.ParallelBeam(60, 40), dr.FanBeam(90, 40, 2.0, 120, 240)], ids=["parallel", "fan"])
def test_each_scan_of_a_batch_is_judged_by_itself(beam):
    A = dr.projector(beam, dr.Grid((24, 24)))
    whole, cut = disc(12).project(beam) + 0.3 * torch.randn(beam.shape), 1e-3 * disc(30).project(beam)
    both = dr.FBP()(torch.stack([whole, cut]), A)
    assert error(both[0], dr.FBP(extend=False)(whole, A)) < 1e-4
    assert error(both[1], torch.full((24, 24), 1e-3)) < 0.03 < error(dr.FBP(extend=False)(cut, A), both[1]) / 4
    assert error(torch.func.vmap(lambda y: dr.FBP()(y, A))(torch.stack([whole, cut])), both) < 1e-4


def test_a_truncated_cone_beam_is_extended():
    cone, rod = dr.ConeBeam(90, (4, 32), 2.0, 120, 240), dr.phantoms.Cylinder((0, 0, 0), (25, 25, 99))
    x = dr.FBP()(dr.phantoms.Phantom([rod], unit=1).project(cone), dr.projector(cone, dr.Grid((2, 20, 20))))
    assert error(x, torch.ones_like(x)) < 0.03


@pytest.mark.parametrize("solver", [dr.FBP(), dr.DirectFourier()])
def test_spect_gives_the_activity_of_a_water_cylinder(solver):
    """Uncorrected it is about a third. Chang's correction is of first order, and leaves it 7% low."""
    t = (torch.arange(48) - 23.5) * 5
    radii, water = torch.hypot(t[:, None], t), torch.tensor([0.0154, 0.011]).view(2, 1, 1, 1)
    y = (1 - torch.exp(-2 * water * (80**2 - t**2).clamp_min(0).sqrt())) / water
    mu = water * ((80 - radii) / 5 + 0.5).clamp(0, 1).expand(2, -1, -1)
    A = dr.projector(dr.SPECTCamera(64, (2, 48), 5.0, 200), dr.Grid((2, 48, 48), 5.0), attenuation=mu)
    assert (solver(y.expand(2, 64, 2, 48), A)[..., radii < 65].mean((1, 2)) - 1).abs().max() < 0.08


def test_k_space_is_windowed():
    y = torch.randn(1, 8, 9, dtype=torch.complex64)
    rows, columns = (np.cos(np.pi * np.fft.fftshift(np.fft.fftfreq(n))) ** 2 for n in (8, 9))
    expected = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(y[0].numpy() * rows[:, None] * columns), norm="ortho"))
    assert error(dr.FBP("hann")(y, dr.MRI(dr.Grid((8, 9)))), torch.from_numpy(expected)) < 1e-5
