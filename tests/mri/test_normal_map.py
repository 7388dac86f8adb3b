"""The quick forms of ``A.H(weights * A(x))``, and the shifted wavelets."""

import itertools

import pytest
import torch

import diffrecon as dr
from diffrecon.operators import has_normal_map, squared_norm_bound
from tests.helpers import error

PLANE, BOX = dr.Grid((9, 12), (2.0, 3.0), center=(1, 2)), dr.Grid((4, 5, 6), (3.0, 2.0, 1.0))
EVEN = dr.Grid((9, 12), (2.0, 3.0))


def maps(grid, *batch):
    return torch.randn(*batch, 3, *grid.shape, dtype=torch.complex128)


def spokes(grid):
    return dr.mri.radial_trajectory(grid, 7).double()


OPERATORS = {
    "full": lambda: dr.MRI(EVEN, coil_maps=maps(EVEN)),
    "lines": lambda: dr.MRI(EVEN, (torch.rand(9, 1) > 0.4).expand(9, 12), maps(EVEN)),
    "a mask each": lambda: dr.MRI(BOX, torch.rand(2, 1, *BOX.shape, dtype=torch.float64), maps(BOX)),
    "one coil": lambda: dr.MRI(EVEN, torch.rand(12) > 0.4),
    "radial": lambda: dr.MRI(PLANE, torch.rand(2, 1, 7, 1) > 0.3, maps(PLANE, 2), trajectory=spokes(PLANE)),
    "ball": lambda: dr.MRI(BOX, coil_maps=maps(BOX), trajectory=spokes(BOX)),
    "weighted": lambda: (
        torch.randn(3, 7, 24, dtype=torch.complex128) * dr.MRI(PLANE, None, maps(PLANE), trajectory=spokes(PLANE))
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_it_is_the_pair_with_its_gradients(name):
    A = OPERATORS[name]()
    x = torch.randn(2, *A.domain_shape, dtype=torch.complex128, requires_grad=True)
    weights = torch.rand(A.range_shape[1:], dtype=torch.float64, requires_grad=True)
    assert has_normal_map(A) and error(A.normal_map()(x), A.H(A(x))) < 1e-9
    ours, theirs = (
        torch.autograd.grad(z.abs().sum(), (x, weights)) for z in (A.normal_map(weights)(x), A.H(weights * A(x)))
    )
    assert max(map(error, ours, theirs)) < 1e-8
    if (bound := squared_norm_bound(A, None, x)) is not None:
        assert (bound >= A.norm() ** 2 * (1 - 1e-5)).all()


def test_conjugate_gradients_stay_at_the_least_norm_however_long_they_run():
    A, x = dr.MRI(EVEN, torch.rand(9, 12) > 0.5), torch.randn(9, 12, dtype=torch.complex64)
    assert error(dr.CGLS(200)(A(x), A), A.H(A(x))) < 1e-5


def test_solvers_take_a_users_normal_map_but_not_ours_for_a_users_forward():
    class Doubled(dr.MRI):
        def forward(self, x):
            return 2 * super().forward(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

    class Counted(dr.LinearOperator):
        calls = 0

        def forward(self, x):
            return 3 * x

        def normal_map(self, weights=None):
            self.calls += 1
            return lambda x: 9 * x

    x, A = torch.rand(9, 12), Counted((9, 12), (9, 12))
    assert error(dr.CGLS(3)(Doubled(EVEN)(x), Doubled(EVEN)).real, x) < 1e-5
    assert error(dr.CGLS(3)(A(x), A), x) < 1e-5 and A.calls == 1


def test_a_learned_trajectory_with_a_nan_is_refused():
    k = torch.nn.Parameter(dr.mri.radial_trajectory(EVEN, 4))
    A = dr.MRI(EVEN, trajectory=k)
    k.data[0, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="finite"):
        A(torch.ones(9, 12))


@pytest.mark.parametrize(("shape", "dtype"), [((8, 12), torch.complex128), ((4, 4, 8), torch.float64)])
def test_shifted_haar_is_the_mean_over_all_shifts(shape, dtype):
    x, ndim, axes = torch.randn(shape, dtype=dtype), len(shape), tuple(range(len(shape)))
    ours, plain, step = (
        dr.priors.ShiftedHaar(1.0, 2),
        dr.priors.Wavelet(1.0, "haar", 2),
        x.real.new_full((1,) * ndim, 0.6),
    )
    shifts = list(itertools.product(range(4), repeat=ndim))
    moved = [plain.prox(x.roll(by, axes), step, 0, ndim).roll([-n for n in by], axes) for by in shifts]
    assert error(ours.prox(x, step, 0, ndim), torch.stack(moved).mean(0)) < 1e-10
    assert ours(x, ndim=ndim) == pytest.approx(sum(plain(x.roll(by, axes), ndim=ndim) for by in shifts) / len(shifts))
