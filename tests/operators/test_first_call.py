"""A kernel's first call compiles it or reads it from a cache, which may be damaged. Threads may make it together."""

import os
import time

import numba
import numpy as np
import pytest
import torch
from numba.core import dispatcher

from diffrecon._kernels.cpu.runtime import kernel, parallel


def count_up(first, last, values):
    for k in range(first, last):
        values[k] = k


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def counted():
    """Through a wrapper, as several kernels are called."""
    compiled, values = kernel(count_up), np.zeros(10)
    parallel(lambda first, last: compiled(first, last, values), 10, 1e9)
    return values.tolist(), sum(compiled.stats.cache_hits.values())


def test_threads_enter_numba_one_by_one(cache, monkeypatch):
    inside, most, typeof = [], [], dispatcher.typeof

    def slow_typeof(*arguments):
        inside.append(None)
        time.sleep(0.02)
        most.append(len(inside))
        inside.pop()
        return typeof(*arguments)

    monkeypatch.setattr(dispatcher, "typeof", slow_typeof)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert counted()[0] == list(range(10)) and max(most) == 1


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_cache_is_made_anew(cache, pattern, share):
    counted()
    (file,) = cache.rglob(pattern)
    os.truncate(file, int(share * file.stat().st_size))
    assert counted() == (list(range(10)), 0) and counted()[1] > 0
