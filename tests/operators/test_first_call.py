"""A kernel's first call compiles it, which Numba cannot do while another thread calls it."""

import time

import torch

from diffrecon._kernels.cpu.runtime import parallel


def test_no_other_thread_calls_a_kernel_before_it_is_compiled(monkeypatch):
    def kernel(first, last):
        calls.append((first, last, bool(kernel.overloads)))
        time.sleep(0.02)
        kernel.overloads = {"a signature": None}

    calls, kernel.overloads = [], {}
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    parallel(kernel, 10, 1e9)
    assert sorted(calls) == [(0, 2, False), (2, 5, True), (5, 7, True), (7, 10, True)]
