"""Cone beam and plane integrals."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import diffrecon as dr
from experiments.benchmarks.harness import DEVICE, Row, duration, fresh_process, in_turns, pair, seconds, versus


def _mbirtorch(size: int, views: int) -> float:
    import mbirtorch

    model = mbirtorch.ConeBeamModel((views, size, size), np.arange(views) * 2 * math.pi / views, 1024.0, 512.0)
    model.set_params(recon_shape=(size,) * 3, verbose=0)
    x = torch.rand(size, size, size)
    return seconds(lambda: model.back_project(model.forward_project(x)))


def _upright() -> dr.LinearOperator:
    return dr.projector(dr.ConeBeam(120, (128, 128), 1.0, 512, 1024), dr.Grid((128,) * 3, 0.5)).to(DEVICE)


def _scan(A: dr.LinearOperator) -> torch.Tensor:
    return A(dr.phantoms.random_ellipsoids(seed=0).rasterize(A.grid, 1).to(DEVICE))


class _RTK:
    """The scan of ``_upright``."""

    def __init__(self) -> None:
        import itk

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self.itk, self.geometry = itk, itk.RTK.ThreeDCircularProjectionGeometry.New()
        for view in range(120):
            self.geometry.AddProjection(512, 1024, 3 * view)

    def _image(self, shape: tuple[int, ...], spacing: float) -> Any:
        image = self.itk.image_from_array(np.ones(shape, np.float32))
        image.SetSpacing([spacing] * 3)
        image.SetOrigin([-spacing * (size - 1) / 2 for size in shape[::-1]])
        return image

    def seconds(self, name: str) -> float:
        """Of one filter. Each adds to its first input."""
        inputs = self._image((128,) * 3, 0.5), self._image((120, 128, 128), 1.0)
        types = (type(inputs[0]),) * (1 if "FDK" in name else 2)

        def work() -> None:
            step = getattr(self.itk.RTK, name)[types].New()
            step.SetGeometry(self.geometry)
            step.SetInPlace(False)
            for k, image in enumerate(inputs[::-1] if "Forward" in name else inputs):
                step.SetInput(k, image)
            step.Update()

        return seconds(work)


def rtk() -> Iterator[Row]:
    A, peer = _upright(), _RTK()
    ours, forward = pair(A), peer.seconds("JosephForwardProjectionImageFilter")
    matched, by_voxel = (peer.seconds(f"{kind}BackProjectionImageFilter") for kind in ("Joseph", ""))
    yield versus("Cone beam, 128³, 120 views of 128²", ours, "RTK's matched Joseph pair", forward + matched)
    yield versus("The same", ours, "RTK with its back-projector by voxels, which is no transpose", forward + by_voxel)
    y = _scan(A)
    fdk = seconds(lambda: dr.FBP()(y, A))
    yield versus("FDK of the same", fdk, "RTK", peer.seconds("FDKConeBeamReconstructionFilter"))


def tilted() -> Iterator[Row]:
    upright, x = _upright(), torch.rand(128, 128, 128, device=DEVICE)
    for degrees in (2, 30):
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        about_x = torch.tensor([[1, 0, 0], [0, cos, -sin], [0, sin, cos]], dtype=torch.float64)
        geometry = dr.FreeConeBeam(upright.geometry._vectors() @ about_x.T, (128, 128))
        A = dr.projector(geometry, upright.grid).to(DEVICE)
        time, level = in_turns(lambda A=A: A.H(A(x)), lambda: upright.H(upright(x)), rounds=7)
        case = f"Cone beam, 128³, with its axis tilted by {degrees}°"
        yield Row(case, duration(time), f"upright: {duration(level)}", f"costs {time / level:.2f}")


def cone() -> Iterator[Row]:
    A = _upright()
    yield versus("Cone beam, 128³, 120 views of 128²", pair(A), "mbirtorch", _mbirtorch(128, 120))
    build = "A = dr.projector(dr.ConeBeam(180, (512, 512), 2.0, 1024, 2048), dr.Grid((512,) * 3))"
    time, _, peak = fresh_process(
        f"{build}; x = torch.ones(A.domain_shape)", "y = A(x); A.H(y); dr.FBP(extend=False)(y, A)"
    )
    yield Row("512³, 180 views of 512²: the pair and FDK, once", f"{duration(time)}, {peak / 1000:.1f} GB in all")

    planes = dr.projector(dr.Radon3D(2000, 183), dr.Grid((128,) * 3)).to(DEVICE)
    integrals = torch.rand(planes.range_shape, device=DEVICE)
    yield Row("FBP of plane integrals, 128³, 2,000 directions", duration(seconds(lambda: dr.FBP()(integrals, planes))))


BENCHMARKS = [cone, rtk, tilted]
