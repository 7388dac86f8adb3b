"""What can be proved about other devices without one."""

import functools
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import diffrecon as dr
from diffrecon._kernels import backends
from diffrecon._sampling import by_indexing, sampled
from tests.catalog import EVERY_OPERATOR, EVERY_SOLVER, GRID, ITERATIVE, OPERATORS, SOLVERS, parallel

needs_triton = pytest.mark.skipif(not backends.has_triton(), reason="it follows the Triton back end")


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


def on_the_stand_in(*arguments):
    """In a process of its own, since the device cannot be taken out of torch again."""
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot take a device that is written in Python")
    command = [sys.executable, "-m", "tests.solvers.on_the_stand_in", *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    result = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    return [json.loads(line) for line in result.stdout.splitlines()]


def is_documented(solver, operator, event):
    """The table of docs/devices.md."""
    changes = operator.startswith("learned") or operator.endswith("replaced")
    return (
        solver in ("ART", "MART")
        or (solver == "LeastSquares" and changes)
        or event == "wait in extrapolated.extrapolate"
        or operator in ("learned fan", "learned cone")
        or (operator, event) == ("learned collimator", "wait in spect._blur_radius")
    )


@pytest.mark.sweep
@needs_triton
@pytest.mark.parametrize("half", [0, 1])
def test_a_warm_training_step_neither_uploads_nor_waits(half):
    steps = [line for line in on_the_stand_in("traffic", half) if line[2] is not None]
    assert {solver for solver, _, _ in steps} == set(EVERY_SOLVER) and len(steps) > 500
    others = [(*names, event) for *names, events in steps for event in events if not is_documented(*names, event)]
    assert others == []


@pytest.mark.sweep
def test_a_device_without_float64_gives_the_hosts_results():
    lines = on_the_stand_in("errors", 7)
    assert {solver for solver, _, _ in lines} == set(EVERY_SOLVER)
    assert {operator for _, operator, _ in lines} >= set(EVERY_OPERATOR)
    assert [line for line in lines if not max(line[2]) < 2e-3] == []


@needs_triton
def test_the_jobs_solvers_and_losses_neither_upload_nor_wait():
    lines = on_the_stand_in("job_traffic")
    assert len(lines) > 15 and [line for line in lines if line[1]] == []


@pytest.mark.sweep
def test_the_jobs_cases_give_the_hosts_results_in_the_deterministic_mode():
    lines = on_the_stand_in("job_errors")
    assert len(lines) > 20 and [line for line in lines if not line[1] < 5e-3] == []


@pytest.mark.parametrize(
    ("ndim", "mode", "beyond"), [(2, "bicubic", "border"), (2, "bicubic", "zeros"), (3, "bilinear", "zeros")]
)
def test_sampling_by_indexing_is_grid_sample(ndim, mode, beyond):
    images, places = torch.rand(2, *(4, 5, 6)[:ndim]).double(), 2.6 * torch.rand(*(3,) * ndim, ndim).double() - 1.3
    inputs = images.requires_grad_(), places.requires_grad_()
    found, wanted = (sample(*inputs, mode, beyond) for sample in (by_indexing, sampled))
    assert torch.allclose(found, wanted)
    assert all(map(torch.allclose, *(torch.autograd.grad(x.square().sum(), inputs) for x in (found, wanted))))


def test_a_gpu_before_volta_is_left_to_torch(monkeypatch):
    monkeypatch.setattr(backends, "triton_obstacle", lambda: None)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: [(6, 1), (7, 0)][device.index])
    with pytest.warns(UserWarning, match=r"this GPU has 6\.1"):
        assert [backends.choose("auto", torch.device("cuda", k)) for k in range(2)] == ["torch", "triton"]


def test_finufft_is_not_loaded_on_macos(monkeypatch):
    grid, x = dr.Grid((12, 12)), torch.randn(12, 12, dtype=torch.complex64)
    wanted = dr.MRI(grid, trajectory=(k := dr.mri.radial_trajectory(grid, 9)))(x)
    monkeypatch.setattr(backends, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.delattr("diffrecon._kernels.cpu.nufft.Nufft")
    assert torch.allclose(dr.MRI(grid, trajectory=k)(x), wanted, atol=1e-3)


@needs_triton
def test_eight_map_em_updates_take_few_launches():
    assert on_the_stand_in("launches")[0] < 500


@pytest.mark.parametrize("name", [name for name in ITERATIVE if name not in ("ART", "MART")])
def test_loops_do_not_wait_for_values_even_with_checks(name, monkeypatch):
    monkeypatch.setattr("diffrecon._checks.free_to_read", lambda tensor: False)
    A = parallel(backend="torch")
    solver = ITERATIVE[name]()
    solver.iterations += 1  # the checks of the result follow the last one
    images = solver.iterate(A(torch.rand(A.domain_shape)), A)
    next(images)
    with Waits() as waits:
        next(images)
    assert waits.count == 0


class Waits(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function.overloadpacket.__name__ in ("_local_scalar_dense", "nonzero", "is_nonzero")
        return function(*args, **kwargs or {})


def test_skipping_checks_spares_values_but_not_shapes_and_ends():
    A, bad = parallel(), torch.full((12, 17), torch.nan)
    with pytest.raises(ValueError, match="must have shape"), dr.skip_checks():
        assert dr.MLEM(1)(bad, A).isnan().any()
        dr.MLEM(1)(bad[1:], A)
    with pytest.raises(ValueError, match="must be finite"):
        dr.MLEM(1)(bad, A)


@pytest.fixture
def fresh_choice(monkeypatch):
    for name in ("triton_obstacle", "_warn_of_fallback"):
        monkeypatch.setattr(backends, name, functools.cache(getattr(backends, name).__wrapped__))
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.delenv("CC", raising=False)


@pytest.mark.parametrize(("installed", "reason"), [(False, "Triton is not installed"), (True, "install gcc")])
def test_torch_takes_over_from_triton_and_says_so_once(installed, reason, fresh_choice, monkeypatch, tmp_path):
    monkeypatch.setattr(backends, "has_triton", lambda: installed)
    monkeypatch.setenv("PATH", str(tmp_path))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert [backends.choose("auto", torch.device("cuda")) for _ in range(3)] == ["torch"] * 3
    assert len(said) == 1 and reason in str(said[0].message)
    with pytest.raises(ValueError, match="backend='auto'"):
        backends.choose("triton", torch.device("cuda"))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_kept_tables_follow_a_geometry_that_is_edited(mode):
    with mode():
        beam, y = dr.ParallelBeam(20, 17), torch.rand(20, 17)
        dr.FBP()(y, dr.projector(beam, GRID))
        beam.angles.add_(0.3)
        fresh = dr.ParallelBeam(beam.angles, 17)
        assert torch.equal(dr.FBP()(y, dr.projector(beam, GRID)), dr.FBP()(y, dr.projector(fresh, GRID)))
