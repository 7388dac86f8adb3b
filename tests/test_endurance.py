"""Long runs, and several threads."""

import ctypes
import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import diffrecon as dr
from tests.catalog import GRID, OPERATORS, mu
from tests.helpers import error

MALLINFO = getattr(ctypes.CDLL(None), "mallinfo2", None) if sys.platform == "linux" else None
LARGEST_BLOCK = 512  # bytes; Python takes anything larger from malloc


class Heap(ctypes.Structure):
    _fields_ = (("counters", ctypes.c_size_t * 10),)


def allocated_bytes():
    """Resident pages would not do, as the kernel drops, rereads and merges them by itself."""
    MALLINFO.restype = Heap
    counters = MALLINFO().counters
    mapped, in_use = counters[4], counters[7]
    return mapped + in_use + LARGEST_BLOCK * sys.getallocatedblocks()


@pytest.mark.skipif(MALLINFO is None, reason="reads glibc's memory counters")
def test_a_thousand_training_steps_do_not_grow():
    """Each step brings its own operator, as batches with their own attenuation do."""
    solver = dr.MAPOSL(dr.priors.Gibbs("quadratic", dr.Learned(0.01), neighbors=4), 2)
    optimizer, ring, usage = torch.optim.Adam(solver.parameters()), dr.PETScanner(22, 8.5), []
    gc.collect()
    gc.disable()  # a cycle that only the collector frees would hold GPU memory too long
    try:
        for step in range(1001):
            A, truth = dr.projector(ring, GRID, attenuation=mu(GRID)), torch.rand(2, *GRID.shape)
            optimizer.zero_grad()
            (solver(A(truth), A) - truth).square().mean().backward()
            optimizer.step()
            if step in (200, 1000):
                tensors = sum(type(item) is torch.Tensor for item in gc.get_objects())
                usage.append((tensors, allocated_bytes()))
    finally:
        gc.enable()
    assert usage[1][0] <= usage[0][0] and usage[1][1] - usage[0][1] < 5e6


@pytest.mark.parametrize("name", ["parallel", "pixel", "rings", "cone", "spect", "mri with decay", "large"])
def test_threads_share_an_operator_and_a_solver(name):
    build = OPERATORS.get(name, lambda: dr.projector(dr.ParallelBeam(90, 131), dr.Grid((96, 96))))
    A, reference = build(), build()
    solver = (
        dr.CGLS(3, dr.Learned(0.1), gradient="checkpoint")
        if "mri" in name
        else dr.OSEM(2, 2, dr.Learned(1.1), gradient="checkpoint")
    )
    scans = [reference(torch.rand(1 + k % 3, *A.domain_shape, dtype=torch.float64)) for k in range(8)]

    def work(y, A):
        x = solver(y, A)
        return x, *torch.autograd.grad(x.abs().square().sum(), list(solver.parameters()))

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(work, scans, [A] * 8))
    finally:
        torch.set_num_threads(before)
    for y, results in zip(scans, together):
        assert all(error(a, b) < 1e-5 for a, b in zip(results, work(y, reference)))
