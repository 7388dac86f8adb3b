"""Operators with other physics, and operators from other sources."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch.autograd import gradcheck

import diffrecon as dr
from diffrecon._kernels import backends
from tests.catalog import GRID, PROJECTORS, SCANNER, VOLUME, listmode, mri, mu, parallel, ring, spect
from tests.helpers import dense, dot_mismatch, error


@pytest.mark.parametrize("name", [name for name in PROJECTORS if name != "planes"])
def test_each_sample_gets_the_operator_that_projector_would_build(name):
    A = PROJECTORS[name]()
    x, before = torch.rand(2, *A.domain_shape, dtype=torch.float64), A.sensitivity()
    physics = {"attenuation": 0.03 * torch.rand_like(x)}
    if "normalization" in A.replaceable():
        physics |= {"normalization": 1 + torch.rand(2, *A.replaceable()["normalization"])}
        physics |= {"resolution": torch.tensor([2.0, 6.0])}
    B = A.replace(**physics)
    for k in range(2):
        own = dr.projector(A.geometry, A.grid, A._model, **{key: value[k] for key, value in physics.items()})
        assert error(B(x)[k], own(x[k])) < 1e-6 and error(B.sensitivity()[k], own.sensitivity()) < 1e-5
        assert error(B.subset(slice(1, None, 2))(x)[k], own(x[k])[1::2]) < 1e-6
    assert dot_mismatch(B, torch.float64, (2,)) < 1e-12 and torch.equal(A.sensitivity(), before)


@pytest.mark.parametrize("name", ["parallel", "strip", "tof ring", "rings", "list mode", "spect with scatter"])
def test_a_new_map_builds_no_kernel(name, monkeypatch):
    A = PROJECTORS[name]()
    y = torch.ones(A.range_shape)
    dr.OSEM(1, 3)(y, A.replace(attenuation=mu(A.grid)))
    monkeypatch.setattr(backends, "choose", lambda *_: pytest.fail("a kernel was built again"))
    assert dr.OSEM(1, 3)(y, A.replace(attenuation=mu(A.grid) / 2)).sum() > 0


def test_it_reaches_through_the_algebra_and_has_gradients():
    def build(A):
        return ((2 * A + A) @ dr.GaussianBlur(GRID, 2.0)).H.H.subset([3, 1])

    x, maps = torch.rand(GRID.shape, dtype=torch.float64), mu(GRID).requires_grad_()
    assert error(build(ring()).replace(attenuation=maps)(x), build(ring(attenuation=maps))(x)) < 1e-12
    assert gradcheck(lambda maps: build(ring()).replace(attenuation=maps)(x), maps, fast_mode=True)
    assert error(ring(attenuation=maps).replace(attenuation=None)(x), ring()(x)) == 0


def test_mri_takes_masks_and_another_number_of_coils():
    masks, maps = torch.rand(2, 1, *GRID.shape) > 0.5, torch.randn(2, 5, *GRID.shape, dtype=torch.complex64)
    B, x = (2 * mri()).replace(mask=masks, coil_maps=maps), torch.rand(2, *GRID.shape)
    assert B.range_shape[0] == 5 and error(B(x)[1], 2 * dr.MRI(GRID, masks[1], maps[1])(x[1])) < 1e-6
    with pytest.raises(ValueError, match=r"each of the 3 coils gets its own.*mask\[:, None\]"):
        mri().replace(mask=torch.rand(3, *GRID.shape) > 0.5)


def test_other_events_keep_the_sensitivity():
    A = listmode(attenuation=mu(VOLUME))
    events, x = A.geometry.events[:50], torch.rand(VOLUME.shape)
    for maps in ({}, {"attenuation": mu(VOLUME) / 2}):
        B = A.replace(events=events[None], **maps)
        own = dr.projector(dr.ListMode(SCANNER, events), VOLUME, **{"attenuation": mu(VOLUME)} | maps)
        assert error(B(x), own(x)) < 1e-6 and error(B.sensitivity(), own.sensitivity()) < 1e-6
    half = A.subset(slice(0, None, 2)).replace(**maps)
    assert error(half.sensitivity(), own.sensitivity() * len(half.geometry) / len(A.geometry)) < 1e-6


@pytest.mark.parametrize(
    ("A", "changes", "message"),
    [
        (ring, {"attenuaton": 0.01}, "did you mean 'attenuation'"),
        (ring, {"attenuation": 0.096}, "divide by 10"),
        (ring, {"attenuation": torch.zeros(2, *GRID.shape), "resolution": torch.ones(3)}, "batch must broadcast"),
        (spect, {"normalization": 1.0}, "no normalization to replace: it takes attenuation"),
        (PROJECTORS["spect with scatter"], {"attenuation": None}, "must be given"),
        (PROJECTORS["planes"], {"attenuation": 0.01}, "no attenuation to replace"),
        (mri, {"mask": torch.ones(2, *GRID.shape)}, "3 axes after the batch"),
    ],
)
def test_bad_changes(A, changes, message):
    with pytest.raises(ValueError, match=message):
        A().replace(**changes)


def test_a_cross_of_samples_is_named_once():
    maps, x = 0.01 * torch.rand(3, *GRID.shape), torch.rand(3, *GRID.shape)
    A, y = ring(), ring()(x)
    calls = [
        lambda: A.replace(attenuation=maps)(x[:, None]),
        lambda: dr.OSEM(1, 2)(y[:, None], A.replace(attenuation=maps)),
        lambda: dr.MLEM(1)(y, A.replace(attenuation=maps[:, None])),
        lambda: dr.MLEM(1)(y[:, None], A, background=y),
        lambda: dr.MLEM(1)(y[:, None], A, init=x),
        lambda: dr.KernelEM(1)(y, A, guide=x[:, None]),
        lambda: dr.evaluation.psnr(x[:, None], x + 1),
        lambda: dr.priors.Gaussian(x)(x[:, None]),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="You probably meant one each"):
            call()


@pytest.mark.filterwarnings("error")
def test_a_cross_on_purpose_is_quiet():
    A = ring(attenuation=0.01 * torch.rand(1, 3, *GRID.shape))
    assert dr.MLEM(1)(torch.ones(3, 1, *A.range_shape), A).shape[:2] == (3, 3)


class Shifted(dr.LinearOperator):
    """Only ``forward``, with a gain of its own and one of our projectors inside."""

    def __init__(self, gain=1.0):
        super().__init__(GRID.shape, ring().range_shape)
        self.gain, self.scanner = torch.nn.Parameter(torch.tensor(gain)), ring()

    def forward(self, x):
        return self.scanner(self.gain * x.roll(1, -1))

    def replaceable(self):
        return {"gain": (), "attenuation": GRID.shape}


@pytest.mark.parametrize("gain", [2.0, 1 + 2j])
def test_autograd_gives_the_transpose(gain):
    A = Shifted(gain)
    A.check()
    y = A(torch.rand(2, *GRID.shape, dtype=torch.float64)).detach()
    with torch.inference_mode():
        assert error(A.H(y.clone()).flatten(1), y.flatten(1) @ dense(A).conj()) < 1e-12
    assert error(torch.func.vmap(A.H)(y), A.H(y)) < 1e-12
    start = A.gain.detach().to(y.dtype).requires_grad_()
    assert gradcheck(lambda y, gain: dr.CGLS(2)(y, A.replace(gain=gain)), (y.requires_grad_(), start), fast_mode=True)


def test_a_users_operator_names_what_can_be_replaced():
    x = torch.rand(GRID.shape)
    B = Shifted().replace(gain=3.0, attenuation=mu(GRID))
    assert error(B(x), 3 * ring(attenuation=mu(GRID))(x.roll(1, -1))) < 1e-6


@pytest.mark.parametrize(
    ("forward", "kind", "message"),
    [
        (lambda x: x + 1, ValueError, "must be linear"),
        (lambda x: x * x, ValueError, "must be linear"),
        (lambda x: torch.from_numpy(x.numpy()), NotImplementedError, "must define adjoint"),
        (lambda x: x.detach(), NotImplementedError, "must define adjoint"),
    ],
)
def test_a_forward_that_gives_no_transpose(forward, kind, message):
    A = type("Own", (dr.LinearOperator,), {"forward": staticmethod(forward)})((5,), (5,))
    with pytest.raises(kind, match=message):
        A.H(torch.ones(5))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_scipy_operator_is_its_matrix(dtype):
    matrix = torch.randn(12, 6, dtype=dtype)
    A = pickle.loads(pickle.dumps(dr.MatrixOperator(aslinearoperator(matrix.numpy()), (2, 3), (4, 3))))
    A.check()
    assert error(dense(A), matrix) < 1e-12 and error(dense(A.subset([1])), matrix[3:6]) < 1e-12
    x = torch.randn(2, 2, 3, dtype=dtype, requires_grad=True)
    assert gradcheck(A, x) and error(dr.CGLS(12)(A(x), A), x) < 1e-8
    with pytest.raises(ValueError, match="give it rmatvec"):
        dr.MatrixOperator(LinearOperator((3, 3), lambda v: v))


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("index", [-1, 3])
@pytest.mark.parametrize("form", ["coo", "coo rows", "learned", "csr", "csc", "bounds", "scipy"])
def test_sparse_indices_are_checked(form, index):
    good, bad, ones = [0, 1, 2], [0, index, 2], torch.ones(3)
    loose = {"size": (3, 3), "check_invariants": False}
    matrix = {
        "coo": lambda: torch.sparse_coo_tensor([good, bad], ones, **loose),
        "coo rows": lambda: torch.sparse_coo_tensor([bad, good], ones, **loose),
        "learned": lambda: torch.sparse_coo_tensor([good, bad], ones, requires_grad=True, **loose),
        "csr": lambda: torch.sparse_csr_tensor([*good, 3], bad, ones, **loose),
        "csc": lambda: torch.sparse_csc_tensor([*good, 3], bad, ones, **loose),
        "bounds": lambda: torch.sparse_csr_tensor([*bad, 3], good, ones, **loose),
        "scipy": lambda: scipy.sparse.csr_array((np.ones(3), bad, [*good, 3]), (3, 3)),
    }[form]()
    with pytest.raises(ValueError, match="indices"):
        dr.MatrixOperator(matrix)


def test_autocast_leaves_a_users_operator_alone():
    matrix = dense(parallel()).float()
    A = type("Own", (dr.LinearOperator,), {"forward": lambda self, x: x @ matrix.T})((154,), (204,))
    y = A(torch.rand(154))
    with torch.autocast("cpu", torch.bfloat16):
        half = dr.CGLS(3)(y, A)
    assert torch.equal(half, dr.CGLS(3)(y, A))


def test_autograd_transposes_fourier_transforms():
    class Spectrum(dr.LinearOperator):
        def forward(self, x):
            return torch.fft.fft(x)

    class Half(dr.LinearOperator):
        def forward(self, x):
            return torch.fft.rfft(x)

    y = torch.rand(6)
    assert error(Spectrum((6,), (6,)).H(y), 6 * torch.fft.ifft(y)) < 1e-6
    y = torch.rand(4, dtype=torch.complex64)
    assert error(Half((6,), (4,)).H(y), 6 * torch.fft.ifft(y, 6).real) < 1e-6


def test_events_may_come_as_a_list_mode_geometry():
    scanner, grid = dr.PETScanner(16, radius=20), dr.Grid((6, 6), 4.0)
    first, second = dr.ListMode(scanner, [[0, 0, 0, 8]]), dr.ListMode(scanner, [[0, 1, 0, 9], [0, 3, 0, 10]])
    A, x = dr.projector(first, grid), torch.rand(6, 6)
    assert torch.equal(A.replace(events=second)(x), dr.projector(second, grid)(x))
    with pytest.raises(ValueError, match="must come from this operator's"):
        A.replace(events=dr.ListMode(dr.PETScanner(16, radius=30), [[0, 0, 0, 8]]))
