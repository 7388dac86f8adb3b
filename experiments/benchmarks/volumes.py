"""Cone beam and plane integrals."""

import math
from collections.abc import Iterator

import numpy as np
import torch

import diffrecon as dr
from experiments.benchmarks.harness import DEVICE, Row, duration, fresh_process, pair, seconds, versus


def _mbirtorch(size: int, views: int) -> float:
    import mbirtorch

    model = mbirtorch.ConeBeamModel((views, size, size), np.arange(views) * 2 * math.pi / views, 1024.0, 512.0)
    model.set_params(recon_shape=(size,) * 3, verbose=0)
    x = torch.rand(size, size, size)
    return seconds(lambda: model.back_project(model.forward_project(x)))


def cone() -> Iterator[Row]:
    A = dr.projector(dr.ConeBeam(120, (128, 128), 1.0, 512, 1024), dr.Grid((128,) * 3, 0.5)).to(DEVICE)
    yield versus("Cone beam, 128³, 120 views of 128²", pair(A), "mbirtorch", _mbirtorch(128, 120))
    y = torch.rand(A.range_shape, device=DEVICE)
    yield Row("FDK of the same", duration(seconds(lambda: dr.FBP()(y, A))))
    build = "A = dr.projector(dr.ConeBeam(180, (512, 512), 2.0, 1024, 2048), dr.Grid((512,) * 3))"
    time, _, peak = fresh_process(f"{build}; x = torch.ones(A.domain_shape)", "y = A(x); A.H(y); dr.FBP()(y, A)")
    yield Row("512³, 180 views of 512²: the pair and FDK, once", f"{duration(time)}, {peak / 1000:.1f} GB in all")

    planes = dr.projector(dr.Radon3D(2000, 183), dr.Grid((128,) * 3)).to(DEVICE)
    integrals = torch.rand(planes.range_shape, device=DEVICE)
    yield Row("FBP of plane integrals, 128³, 2,000 directions", duration(seconds(lambda: dr.FBP()(integrals, planes))))


BENCHMARKS = [cone]
