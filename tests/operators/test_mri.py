import pytest
import torch
from torch.autograd import gradcheck

import diffrecon as dr
from tests.helpers import error


def epi(shape, kind=dr.EchoPlanar):
    return kind(shape, readout_gradient=0.4, dwell=0.25, phase_gradient=0.3, phase_duration=0.4)


@pytest.mark.filterwarnings("ignore:the grid spans")
@pytest.mark.parametrize("t2", [None, 9.0, "map"])
@pytest.mark.parametrize(
    ("acquisition", "grid"),
    [(epi((7, 10)), None), (epi((3, 4, 5)), None), (epi((6, 9), dr.SpinWarp), dr.Grid((11, 8), (31.0, 23.0)))],
)
def test_matches_the_signal_equation(acquisition, grid, t2):
    grid = grid or acquisition.grid
    x, maps = torch.randn(grid.shape, dtype=torch.cdouble), torch.randn(2, *grid.shape, dtype=torch.cdouble)
    t2, mask = 1 + 30 * torch.rand(grid.shape).double() if t2 == "map" else t2, torch.rand(acquisition.shape) > 0.3
    k, r = (
        torch.cartesian_prod(*acquisition.positions()),
        torch.cartesian_prod(*(c - c[len(c) // 2] for c in grid.coordinates())),
    )
    decay = 1 if t2 is None else torch.exp(-acquisition.times().reshape(-1, 1) / torch.as_tensor(t2).flatten())
    signal = (maps * x).flatten(1) @ (torch.exp(-1j * (k @ r.T)) * decay).T / x.numel() ** 0.5
    assert error(dr.MRI(grid, mask, maps, t2, acquisition=acquisition)(x).flatten(1), signal * mask.flatten()) < 1e-11


def test_gradients_reach_the_maps_and_t2():
    acquisition = epi((4, 5))
    x, maps, t2 = (
        torch.randn(4, 5, dtype=torch.cdouble),
        torch.randn(2, 4, 5, dtype=torch.cdouble),
        3 + torch.rand(4, 5).double(),
    )

    def both(x, maps, t2):
        A = dr.MRI(acquisition.grid, None, maps, t2, acquisition=acquisition)
        return A(x), A.H(maps)

    assert gradcheck(both, [t.requires_grad_() for t in (x, maps, t2)], fast_mode=True)


def test_the_field_of_view_and_aliasing():
    acquisition = dr.SpinWarp((32, 32), 10.0, 0.01, 0.2, 1.0)
    assert acquisition.field_of_view == pytest.approx((1e3 / (42.577 * 0.2), 1e3 / (42.577 * 0.1)), rel=1e-4)
    with pytest.warns(UserWarning, match="will alias"):
        A = dr.MRI(dr.Grid((64, 32), acquisition.grid.spacing), acquisition=acquisition)
    x = torch.zeros(64, 32)
    x[4, 9] = 1
    assert divmod(int(dr.mri.root_sum_of_squares(A(x)).argmax()), 32) == (20, 9)
    with pytest.raises(ValueError, match="'spiral'"):
        dr.MRI(A.grid, acquisition="spiral")


def test_modelling_t2_removes_the_blur():
    acquisition = dr.EchoPlanar((64, 64), 8.0, 0.0125, 1.0, 0.1)
    truth = dr.phantoms.shepp_logan().rasterize(acquisition.grid)
    t2 = 15 + 25 * truth
    A = dr.MRI(acquisition.grid, t2=t2, acquisition=acquisition)
    y = dr.simulation.gaussian_noise(A(truth), 1e-4)
    # Ignoring the decay also dims the image, which is not blur, so it is judged against the image at the echo time.
    ignored = error(dr.DirectFourier()(y, dr.MRI(A.grid)), truth * torch.exp(-acquisition.echo_time / t2))
    assert error(dr.CGLS(60)(y, A), truth) < 0.1 * ignored and ignored > 0.1


@pytest.mark.parametrize("navigated", [False, True])
def test_the_ghost_is_removed(navigated):
    grid = dr.Grid((48, 56))
    y = dr.MRI(grid, coil_maps=dr.mri.simulate_coil_maps(grid, 3))(dr.phantoms.dutta_2().rasterize(grid))
    raw, navigators = dr.mri.raw_lines(y, -0.9, 0.7), dr.mri.raw_lines(y[:, [24] * 3], -0.9, 0.7)
    assert error(dr.mri.sort_lines(raw, correct=False), y) > 0.3
    assert error(dr.mri.sort_lines(raw, navigators if navigated else None), y) < (1e-4 if navigated else 0.05)


@pytest.mark.parametrize("make", [dr.mri.regular_mask, dr.mri.random_mask, dr.mri.poisson_disc_mask])
@pytest.mark.parametrize("shape", [(64, 72), (20, 32, 28)])
def test_estimated_maps_unfold_each_mask(make, shape):
    grid = dr.Grid(shape)
    truth = (dr.phantoms.dutta_2() if grid.ndim == 2 else dr.phantoms.random_ellipsoids(seed=0)).rasterize(grid)
    mask = make(shape, 2, calibration=12)
    y = dr.MRI(grid, mask, dr.mri.simulate_coil_maps(grid))(truth)
    A = dr.MRI(grid, mask, dr.mri.estimate_coil_maps(y, grid.ndim))
    assert 0.49 < mask.float().mean() < 0.7
    assert error(dr.LeastSquaresTV(0.002, 100)(y, A).abs(), truth) < 0.6 * error(dr.FBP()(y, A).abs(), truth)


def test_poisson_discs_keep_their_distance():
    points = dr.mri.poisson_disc_mask((64, 64), 8, calibration=0, seed=0).nonzero().float()
    outer = points[(points - 32).norm(dim=1) > 24]
    assert torch.pdist(outer).min() >= 2


def test_poisson_solvers_name_those_that_suit():
    with pytest.raises(ValueError, match="for MRI use CGLS or LeastSquaresTV"):
        dr.MLEM(1)(torch.ones(1, 4, 4), dr.MRI(dr.Grid((4, 4))))
