"""Two gloo processes on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import diffrecon as dr
from tests.catalog import GRID, SOLVERS, listmode, mu, parallel, ring
from tests.helpers import error

WHOLE_ONLY = {"ART", "SART", "MART", "FBP", "DirectFourier", "LeastSquares"}


def compare(solver, whole, y):
    A, results = dr.Sharded(whole), []
    assert A.local(y).shape[1] in (y.shape[1] // 2, (y.shape[1] + 1) // 2)
    for operator, data in ((whole, y.clone()), (A, A.local(y))):
        x = solver(data.requires_grad_(), operator, background=0.05)
        results.append([x, *torch.autograd.grad(x.sin().sum(), [data, *solver.parameters(), *whole.parameters()])])
    results[0][1] = A.local(results[0][1])
    assert all(error(a, b) < 1e-7 for a, b in zip(results[1], results[0])), solver


def compare_weighted(solver, whole, y, weights):
    """Weights of each datum are divided as the data are. Those of each bin serve all processes."""
    A, results = dr.Sharded(whole), []
    local = A.local if weights.shape == y.shape else torch.clone
    for operator, data, given in ((whole, y, weights.clone()), (A, A.local(y), local(weights))):
        x = solver(data, operator, weights=given.requires_grad_())
        results.append([x, *torch.autograd.grad(x.sin().sum(), [given, *solver.parameters()])])
    results[0][1] = local(results[0][1])
    assert all(error(a, b) < 1e-7 for a, b in zip(results[1], results[0])), solver


def from_zero(solver):
    """``MBIR`` starts from FBP only where one process has all views."""
    if isinstance(solver, dr.MBIR):
        solver.initial = lambda problem: problem.y.new_zeros(problem.A.domain_shape)
    return solver


def agree():
    torch.manual_seed(0)
    for name, build in SOLVERS.items():
        operators = [parallel(), ring(attenuation=torch.nn.Parameter(mu(GRID)))]
        for whole in operators + [listmode()] * (name in ("OSEM", "PDHG, Poisson")):
            y = whole(torch.rand(2, *whole.domain_shape, dtype=torch.float64) + 0.5).detach() + 0.1
            if name in WHOLE_ONLY:
                with pytest.raises(ValueError, match="sharded operator; use SIRT"):
                    build()(dr.Sharded(whole).local(y), dr.Sharded(whole))
            else:
                compare(from_zero(build()).double(), whole, y)
    y = parallel()(torch.rand(2, *GRID.shape, dtype=torch.float64) + 0.5) + 0.1
    for name in ("SIRT", "CGLS", "BackProjection", "MinimumVariance", "FISTA", "ADMM", "PDHG"):
        for shape in (y.shape, y.shape[-1:]):
            compare_weighted(SOLVERS[name]().double(), parallel(), y, 0.2 + torch.rand(shape, dtype=torch.float64))


def die():
    A = dr.Sharded(parallel())
    for k, _ in enumerate(dr.MLEM(10**7).iterate(torch.ones(A.range_shape), A)):
        if k == 3 and dist.get_rank() == 1:
            os._exit(9)


def start(job, folder):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    commands = (
        [sys.executable, "-m", "tests.operators.test_sharded", job, str(rank), folder / "store"] for rank in (0, 1)
    )
    options = {"env": environment, "cwd": Path(__file__).parents[2], "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen(command, **options) for command in commands]
    try:
        return [(process.communicate(timeout=240)[1], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_images_and_gradients_match_one_process(tmp_path):
    for errors, code in start("agree", tmp_path):
        assert code == 0, errors[-3000:]


def test_a_death_stops_the_other_process(tmp_path):
    (errors, code), (_, died) = start("die", tmp_path)
    assert (code, died) == (1, 9) and "lost another one" in errors


if __name__ == "__main__":
    dist.init_process_group("gloo", f"file://{sys.argv[3]}", rank=int(sys.argv[2]), world_size=2)
    {"agree": agree, "die": die}[sys.argv[1]]()
    dist.destroy_process_group()
