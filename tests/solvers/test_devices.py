"""What can be proved about other devices without one."""

import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import diffrecon as dr
from diffrecon._kernels import backends
from tests.catalog import ITERATIVE, OPERATORS, SOLVERS, parallel


class OneDevice(TorchDispatchMode):
    """Fails, as CUDA would, when an operation mixes devices. Single numbers and indices may come from the CPU."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ not in (
            "copy_",
            "_to_copy",
            "index",
            "index_put",
            "index_put_",
            "_index_put_impl_",
        ):
            devices = {t.device for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.ndim}
            assert len(devices) <= 1, f"{function} mixes {devices}"
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_on_another_device(name):
    A = OPERATORS[name]().to("meta")
    x = torch.empty(2, *A.domain_shape, device="meta", requires_grad=True)
    with OneDevice():
        z = A.H(A(x)) + A.sensitivity() + A.subset(slice(0, None, 2)).sensitivity()
        assert z.is_meta and torch.autograd.grad(z.abs().sum(), x)[0].is_meta


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_on_another_device(name):
    solver, y = SOLVERS[name]().to("meta"), torch.empty(2, 12, 17, device="meta", requires_grad=True)
    A = parallel() if name != "MART" else dr.projector(dr.ParallelBeam(2, 3), dr.Grid((3, 3)))
    with OneDevice():
        x = solver(y[:, : A.range_shape[0], : A.range_shape[1]], A.to("meta"), background=0.1)
        assert x.is_meta and torch.autograd.grad(x.sum(), y)[0].is_meta


class Waits(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function.overloadpacket.__name__ in ("_local_scalar_dense", "nonzero", "is_nonzero")
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("name", [name for name in ITERATIVE if name != "MART"])
def test_loops_do_not_wait_for_values(name, monkeypatch):
    monkeypatch.setattr("diffrecon._checks.free_to_read", lambda tensor: False)
    A = parallel(backend="torch")
    images = ITERATIVE[name]().iterate(A(torch.rand(A.domain_shape)), A)
    next(images)
    monkeypatch.setattr(dr.solvers.Problem, "_issue_warnings", lambda self: None)
    with Waits() as waits:
        next(images)
    assert waits.count == 0


def test_without_triton_torch_takes_over_and_says_so_once(monkeypatch):
    assert backends.choose("auto", torch.device("cuda")) == ("triton" if backends.has_triton() else "torch")
    monkeypatch.setattr(backends, "has_triton", lambda: False)
    backends._fall_back.cache_clear()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert [backends.choose("auto", torch.device("cuda")) for _ in range(3)] == ["torch"] * 3
    assert len(said) == 1 and "Triton is not installed" in str(said[0].message)
