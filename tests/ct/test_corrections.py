"""Beam hardening, metal and phase contrast, on scans made by the physics that each correction approximates."""

import numpy as np
import pytest
import torch

import diffrecon as dr
from tests.ct import made

Ellipse = dr.phantoms.Ellipse
GRID = dr.Grid((128, 128))
BEAMS = {"parallel": dr.ParallelBeam(200, 128), "fan": dr.FanBeam(300, 128, 2.0, 400, 800)}
#: The shares of three energies, and at each the attenuation of the body and of metal.
SPECTRA = {"hard": ([0.3, 0.4, 0.3], [0.03, 0.02, 0.016]), "soft": ([0.6, 0.3, 0.1], [0.05, 0.025, 0.018])}
METAL = [3.0, 1.0, 0.4]
BODIES = {
    "disc": [Ellipse((0, 0), 52)],
    "porous": [Ellipse((4, 0), (56, 40), 0.4), Ellipse((-20, -9), 9, density=-1), Ellipse((25, 14), 7, density=1)],
}
PINS = [Ellipse((-12, 20), 3), Ellipse((18, -16), 2.5)]


def phantom(shapes):
    return dr.phantoms.Phantom(shapes, unit=1)


def measured(body, spectrum, pins=None):
    shares, attenuation = (torch.tensor(values) for values in SPECTRA[spectrum])
    paths = body[..., None] * attenuation + (0 if pins is None else pins[..., None] * torch.tensor(METAL))
    return -(torch.poisson(1e6 * torch.exp(-paths) @ shares).clamp_min(0.5) / 1e6).log()


def plain(*shapes, margin=3):
    """The pixels of the body's own material, clear of all edges."""
    other = (phantom([*shapes]).rasterize(GRID) - 1).abs() > 1e-3
    return torch.nn.functional.max_pool2d(other[None].float(), 2 * margin + 1, 1, margin)[0] == 0


def cupping(x, shapes):
    material = plain(*shapes)
    rim, middle = material & ~plain(shapes[0], margin=6), material & plain(shapes[0], margin=22)
    return float(1 - x[middle].mean() / x[rim].mean())


@pytest.mark.parametrize(("beam", "body", "spectrum"), [("parallel", "disc", "hard"), ("fan", "porous", "soft")])
def test_beam_hardening_is_undone_from_the_scan_alone(beam, body, spectrum):
    scan = dr.Scan(measured(phantom(BODIES[body]).project(BEAMS[beam]), spectrum), BEAMS[beam], GRID)
    x, unhardened = dr.reconstruct(scan, beam_hardening=True).data, np.dot(*SPECTRA[spectrum])
    assert cupping(dr.reconstruct(scan).data, BODIES[body]) > 0.03
    assert abs(cupping(x, BODIES[body])) < 0.01
    assert x[plain(*BODIES[body])].mean() == pytest.approx(unhardened, rel=0.1)


def test_a_cone_is_corrected_alike_whole_and_streamed(monkeypatch):
    cone = dr.ConeBeam(90, (12, 64), 4.0, 400, 800)
    rod = phantom([dr.phantoms.Ellipsoid((0, 0, 0), (52, 52, 900))])
    scan = dr.Scan(measured(rod.project(cone), "soft"), cone, cone.default_grid())
    x = dr.reconstruct(scan, beam_hardening=True).data
    assert x[6, 28:36, 28:36].mean() == pytest.approx(float(x[6, 28:36, 9:12].mean()), rel=0.015)
    monkeypatch.setattr("diffrecon.reconstruction._stream._SMALL", 0)
    assert made.miss(dr.reconstruct(scan, beam_hardening=True).data, x) < 1e-4


def test_one_energy_is_left_as_it_is_and_a_truncated_object_is_refused():
    lines = 0.02 * phantom(BODIES["porous"]).project(beam := BEAMS["parallel"])
    assert made.miss(dr.preprocessing.correct_beam_hardening(lines, beam), lines) < 0.005
    with pytest.raises(ValueError, match="wider than the scan"):
        dr.preprocessing.correct_beam_hardening(lines[:, 32:96], dr.ParallelBeam(200, 64))


@pytest.mark.parametrize(("beam", "body", "spectrum"), [("parallel", "porous", "hard"), ("fan", "disc", "soft")])
def test_metals_streaks_go_and_the_metal_stays(beam, body, spectrum):
    paths, pins = (phantom(shapes).project(BEAMS[beam]) for shapes in (BODIES[body], PINS))
    scan, bare = (dr.Scan(measured(paths, spectrum, own), BEAMS[beam], GRID) for own in (pins, None))
    before, after, clean = dr.reconstruct(scan).data, dr.reconstruct(scan, metal=True).data, dr.reconstruct(bare).data
    tissue, metal = plain(*BODIES[body], *PINS), phantom(PINS).rasterize(GRID) == 1
    assert (after - clean)[tissue].std() < 0.2 * (before - clean)[tissue].std()
    assert torch.allclose(after[metal], before[metal], rtol=1e-4)
    assert torch.equal(dr.reconstruct(bare, metal=True).data, clean)


def test_slabs_and_other_methods_keep_the_metal():
    paths, pins = (phantom(shapes).project(BEAMS["parallel"]) for shapes in (BODIES["disc"], PINS))
    scan = dr.Scan(torch.stack([measured(paths, "hard", own) for own in (pins, None)]), BEAMS["parallel"], GRID)
    x = dr.reconstruct(scan, metal=True).data
    assert made.miss(dr.reconstruct(scan, metal=True, slab=1).data, x) < 0.01
    assert made.miss(dr.reconstruct(scan, "cgls", metal=True).data, x) < 0.1


PHASE = {"delta_beta": 800.0, "distance": 40.0, "energy": 24.0}
PIXEL, ATTENUATION = 1.5e-3, 0.1


def propagated(thickness):
    """Fresnel's integral, for thicknesses in mm at half the pixel size."""
    wavelength = 1.239842e-6 / PHASE["energy"]
    wave = torch.exp(-ATTENUATION * thickness.double() / 2 * (1 + 1j * PHASE["delta_beta"]))
    down, along = (torch.fft.fftfreq(size, PIXEL / 2) for size in thickness.shape[-2:])
    kernel = torch.exp(-1j * torch.pi * wavelength * PHASE["distance"] * (down[:, None] ** 2 + along**2))
    return torch.nn.functional.avg_pool2d(torch.fft.ifft2(torch.fft.fft2(wave) * kernel).abs() ** 2, 2).float()


def test_paganins_filter_undoes_fresnels_propagation(tmp_path):
    body = made.parts(22 * PIXEL, 1.0)
    transmission = propagated(body.project(dr.ParallelBeam3D(48, (112, 112), PIXEL / 2)))
    path = made.exchange(tmp_path / "a.h5", made.WHITE * transmission.numpy())
    images = [dr.reconstruct(path, spacing=PIXEL, center=27.5, paganin=own) for own in (None, PHASE)]
    truth = ATTENUATION * body.rasterize(images[0].grid)
    assert made.miss(images[0].data, truth) > 5
    assert made.miss(images[1].data, truth) < 0.15
    held = dr.load_scan(path, {"spacing": PIXEL}, center=27.5)
    assert made.miss(dr.reconstruct(held, paganin=PHASE).data, images[1].data) < 1e-3
    in_slabs = dr.reconstruct(path, spacing=PIXEL, center=27.5, paganin=PHASE, slab=7)
    assert made.miss(in_slabs.data, images[1].data) < 0.01


def test_paganins_filter_needs_real_lengths(tmp_path):
    path = made.exchange(tmp_path / "a.h5", made.counts_of(made.parallel_lines(made.parts(6, 0.1), 12, 16, 16)))
    with pytest.raises(ValueError, match="size of a pixel"):
        dr.reconstruct(path, paganin=PHASE)
    with pytest.raises(ValueError, match="keV"):
        dr.reconstruct(path, spacing=PIXEL, paganin=PHASE | {"energy": 24_000})
    with pytest.raises(ValueError, match="energy"):
        dr.reconstruct(path, spacing=PIXEL, paganin={"delta_beta": 500, "distance": 100})


def test_gradients_pass_through_each_correction():
    frames, ratio = torch.rand(4, 5).double().requires_grad_(), torch.tensor(50.0).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda y, r: dr.preprocessing.paganin(y, PIXEL, r, 40.0, 24.0), (frames, ratio))
    beam, shapes = BEAMS["parallel"], (BODIES["disc"], PINS)
    paths, pins = (phantom(own).project(beam) for own in shapes)
    lines = measured(paths, "soft").requires_grad_()
    (slopes,) = torch.autograd.grad(dr.preprocessing.correct_beam_hardening(lines, beam).sum(), lines)
    assert slopes.min() == 1 and 1.2 < slopes.max() < 2
    lines = measured(paths, "soft", pins).requires_grad_()
    (pulls,) = torch.autograd.grad(dr.preprocessing.reduce_metal(lines, dr.projector(beam, GRID))[0].sum(), lines)
    assert (pulls[pins > 0] == 0).all() and pulls.max() > 2
