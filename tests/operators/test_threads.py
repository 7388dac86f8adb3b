"""The threads that kernels run on."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import diffrecon as dr
from diffrecon._kernels.cpu import threads

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@linux_only
def test_a_fork_that_is_first_to_import_the_kernels_does_not_hang():
    script = """
import os, signal, torch
torch.set_num_threads(2)
torch.rand(1 << 22).exp()  # starts the OpenMP team
if os.fork() == 0:
    signal.alarm(100)
    from diffrecon._kernels.cpu.runtime import parallel
    done = []
    parallel(lambda first, last: done.extend(range(first, last)), 100, 1e9)
    os._exit(0 if sorted(done) == list(range(100)) else 1)
raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_without_openmp_one_pool_serves_every_call_and_caller(monkeypatch, two_threads):
    A, x = dr.projector(dr.ParallelBeam(90, 128), dr.Grid((96, 96))), torch.rand(96, 96)
    expected = A.H(A(x))
    monkeypatch.setattr(threads, "_openmp", None)
    both, seen = threading.Barrier(2, timeout=60), set()
    for _ in range(20):
        threads.together(lambda: (both.wait(), seen.add(threading.current_thread())), 2)
    assert 2 <= len(seen) < 10 and all(thread.is_alive() for thread in seen)
    with ThreadPoolExecutor(3) as callers:
        assert all(torch.equal(image, expected) for image in callers.map(lambda _: A.H(A(x)), range(9)))


@linux_only
@pytest.mark.parametrize(("queued", "steps_back"), [(1, False), (30, True)])
def test_an_idle_team_comes_and_goes_with_the_crowd(monkeypatch, two_threads, queued, steps_back):
    for name in ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT"):
        monkeypatch.delenv(name, raising=False)
    assert threads._scheduler_times()[0] > 0
    courtesy, times = threads.Courtesy(), iter([(100, 0), (200, queued)])
    courtesy.INTERVAL, courtesy.PATIENCE = 0, 0.05
    monkeypatch.setattr(threads, "_scheduler_times", lambda: next(times))
    courtesy.look()
    courtesy.look()
    assert (courtesy.idler is not None) == steps_back
    if steps_back:
        courtesy.idler.join(60)
        assert not courtesy.idler.is_alive()


def test_a_users_wait_policy_stands(monkeypatch):
    monkeypatch.setenv("OMP_WAIT_POLICY", "active")
    assert not threads.Courtesy().is_on
