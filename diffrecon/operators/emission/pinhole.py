"""The pinhole projector: cone beams through a few points of each hole."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from diffrecon._modules import hold
from diffrecon._sampling import sampled
from diffrecon._tensors import match
from diffrecon.geometry import FWHM, Grid, PinholeCamera, hole_places, hole_views, indices_of, kept
from diffrecon.operators._blur import blur, blur_matrix
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.core.memory import remembered
from diffrecon.operators.core.replacing import Shapes
from diffrecon.operators.core.views import Views
from diffrecon.operators.emission.attenuation import attenuation_map, on_grid
from diffrecon.operators.rays.rays_3d import fixed_projector

_NODES = 32  # along an axis and along a path, at most; a photon's chance to escape is smooth between them


class _Hole:
    """One hole's cone beams: of all views at once, and of each by itself. Operators with other maps share it."""

    def __init__(self, camera: PinholeCamera, number: int, grid: Grid, backend: str) -> None:
        self.cones, self.factors = hole_views(camera, number, grid)
        self.grid, self.backend, self.bins = grid, backend, camera.bins
        self.projectors: dict[int | None, LinearOperator] = {}

    def _rays(self, view: int | None) -> LinearOperator:
        if view not in self.projectors:
            points = len(self.factors)
            cones = self.cones if view is None else self.cones.subset(slice(view * points, (view + 1) * points))
            with torch.inference_mode(False):
                self.projectors[view] = fixed_projector(cones, self.grid, self.backend)
        return self.projectors[view]

    def _factors(self, like: Tensor) -> Tensor:
        return kept(self, "factors", like.real, lambda: self.factors.to(like.real))

    def forward(self, x: Tensor, view: int | None) -> Tensor:
        lines = self._rays(view)(x).unflatten(-3, (-1, len(self.factors)))
        fine = (lines * self._factors(x)).sum(-3)
        return fine.unflatten(-1, (self.bins[1], -1)).unflatten(-3, (self.bins[0], -1)).sum((-3, -1))

    def adjoint(self, y: Tensor, view: int | None) -> Tensor:
        for axis in (-2, -1):
            y = y.repeat_interleave(self.factors.shape[axis] // y.shape[axis], axis)
        return self._rays(view).H((y[..., None, :, :] * self._factors(y)).flatten(-4, -3))


class PinholeProjector(LinearOperator):
    """With a map, each view and hole sees the image times the chance that its photons reach that hole."""

    attenuation: Tensor | None
    _is_opaque = _keeps_subsets = _is_unsigned = True

    def __init__(self, geometry: PinholeCamera, grid: Grid, backend: str, attenuation: Any) -> None:
        super().__init__(grid.shape, geometry.shape)
        self.grid, self.backend = grid, backend
        self._take(geometry)
        self._change({"attenuation": attenuation})

    def _take(self, geometry: PinholeCamera) -> None:
        self.geometry, self.range_shape = geometry, geometry.shape
        self._holes = [_Hole(geometry, k, self.grid, self.backend) for k in range(len(geometry.holes))]

    def replaceable(self) -> Shapes:
        return {"attenuation": self.grid.shape}

    def _change(self, changes: Mapping[str, Any]) -> None:
        if "attenuation" in changes:
            mu = changes["attenuation"]
            hold(self, "attenuation", None if mu is None else attenuation_map(mu, self.grid))

    def forward(self, x: Tensor) -> Tensor:
        if self.attenuation is None:
            return self._blurred(sum((hole.forward(x, None) for hole in self._holes), x.new_zeros(())))
        views = [x.new_zeros(())] * self.range_shape[0]
        for view, hole, survival in self._survivals(x.real):
            views[view] = views[view] + hole.forward(survival * x, view)
        return self._blurred(torch.cat(views, -3))

    def adjoint(self, y: Tensor) -> Tensor:
        y, x = self._blurred(y), y.new_zeros(())
        if self.attenuation is None:
            return sum((hole.adjoint(y, None) for hole in self._holes), x)
        for view, hole, survival in self._survivals(y.real):
            x = x + survival * hole.adjoint(y.narrow(-3, view, 1), view)
        return x

    def _blurred(self, y: Tensor) -> Tensor:
        if not self.geometry.resolution:
            return y
        sigma, sides = (
            y.real.new_full((), self.geometry.resolution / FWHM),
            zip(self.geometry.bins, self.geometry.spacing),
        )
        return blur(y, remembered(self, "blur", y.real, lambda: [blur_matrix(n, sigma / step) for n, step in sides]))

    def _survivals(self, like: Tensor) -> Iterator[tuple[int, _Hole, Tensor]]:
        for view, coarse in enumerate(remembered(self, "survivals", like, lambda: self._at_nodes(like))):
            for hole, own in zip(self._holes, coarse):
                fine = functional.interpolate(own[None], self.grid.shape, mode="trilinear", align_corners=True)
                yield view, hole, fine.view(*self.own_batch(like), *self.grid.shape)

    def _at_nodes(self, like: Tensor) -> list[list[Tensor]]:
        """For each view and hole, ``(maps, *nodes)``. The outermost nodes lie in the outermost voxels."""
        assert self.attenuation is not None
        maps = on_grid(match(self.attenuation, like), self.grid).reshape(-1, *self.grid.shape)
        sizes, spacing = like.new_tensor(self.grid.shape), like.new_tensor(self.grid.spacing)
        axes = [torch.linspace(0, size - 1, min(size, _NODES)).to(like) for size in self.grid.shape]
        nodes = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
        along = (torch.arange(_NODES).to(like)[:, None] + 0.5) / _NODES

        def toward(hole: Tensor) -> Tensor:
            way = hole - nodes
            # The share of the way after which a path has left the grid, and half a voxel more.
            inside = (torch.where(way > 0, sizes - nodes, nodes + 1) / way.abs()).amin(-1, keepdim=True).clamp_max(1)
            places = torch.addcmul(nodes.view(-1, 1, 3), (inside * way).view(-1, 1, 3), along)
            samples = sampled(maps, ((2 * places + 1) / sizes - 1).flip(-1)[None])
            return torch.exp(-samples.mean(-1).view(-1, *nodes.shape[:3]) * (inside * way * spacing).norm(dim=-1))

        return [
            [toward(hole) for hole in holes] for holes in indices_of(self.grid, hole_places(self.geometry)).to(like)
        ]

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return () if self.attenuation is None else tuple(self.attenuation.shape[:-3])

    def _subset(self, views: Views) -> LinearOperator:
        part = self._shallow_copy()
        part._take(self.geometry.subset(views))
        return part

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.grid}"
