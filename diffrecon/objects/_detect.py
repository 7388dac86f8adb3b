"""The first stage: discs in one section, by matched filtering."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, sparse

from diffrecon.geometry import Grid, ParallelBeam
from diffrecon.objects._model import TubeModel
from diffrecon.objects._tube import Floats, bin_edges, shadows

_THRESHOLD = 3.3  # standard deviations. It lets false alarms through, for the later stages to reject
_MOST = 24  # discs in a section


@dataclass(frozen=True, eq=False)
class Detection:
    value: Floats  # x, y, radius, density
    covariance: Floats


class Detector:
    def __init__(self, geometry: ParallelBeam, grid: Grid, model: TubeModel) -> None:
        self.angles, self.edges, self.model = geometry.angles.numpy(), bin_edges(geometry), model
        y, x = np.meshgrid(*(axis.numpy() for axis in grid.coordinates()[1:]), indexing="ij")
        points = np.stack([x.ravel(), y.ravel()], 1)
        where = (points @ [np.cos(self.angles), np.sin(self.angles)] - self.edges[0]) / geometry.spacing - 0.5
        seen = ((where >= 0) & (where < geometry.bins - 1)).all(1)
        if not seen.any():
            raise ValueError("the detector must see some pixel in every view, got none; check its offset")
        self.points, where, self.reach = points[seen], where[seen], np.abs(points).max(0) + 1e-6
        cell = (where.astype(int) + geometry.bins * np.arange(len(self.angles)))[..., None] + [0, 1]
        weights, starts = np.stack([1 - where % 1, where % 1], -1).ravel(), np.arange(len(where) + 1) * cell[0].size
        self.backproject = sparse.csr_array((weights, cell.ravel(), starts), (len(where), math.prod(geometry.shape)))
        self.radii, half = np.geomspace(*model.radius, 4), math.ceil(model.radius[1] / geometry.spacing)
        discs = np.array([[0, 0, radius, 1] for radius in self.radii])
        self.templates = shadows(discs, np.zeros(1), geometry.spacing * (np.arange(-half, half + 2) - 0.5))[0][:, 0]

    def __call__(self, views: Floats, sigma: float) -> list[Detection]:
        """Take the best match, refit all discs together to share overlaps out, and go on with what is left."""
        discs = np.zeros((0, 4))
        for _ in range(_MOST):
            disc, strength = self._best_match(views - shadows(discs, self.angles, self.edges)[0].sum(0))
            if strength < _THRESHOLD * sigma or disc[3] < self.model.density[0] / 4:
                break
            discs = self._fit(np.vstack([discs, disc]), views, sigma)
        # With few views, an early match may be a crossing of other discs' shadows, which they have since explained.
        while len(discs) and ((strengths := self._strengths(discs) / sigma).min() < _THRESHOLD - 0.3):
            discs = self._fit(np.delete(discs, strengths.argmin(), 0), views, sigma)
        if not len(discs):
            return []
        jacobian = np.vstack([self._jacobian(discs) / sigma, self._pull(len(discs))])
        covariance = np.linalg.pinv(jacobian.T @ jacobian, hermitian=True).astype(float)
        blocks = (covariance[k : k + 4, k : k + 4] for k in range(0, discs.size, 4))
        return [Detection(disc, block) for disc, block in zip(discs, blocks)]

    def _best_match(self, views: Floats) -> tuple[Floats, float]:
        filtered = np.stack(
            [ndimage.correlate1d(views, template, mode="constant").ravel() for template in self.templates], 1
        )
        norms = np.sqrt(len(views) * (self.templates**2).sum(1))
        scores = self.backproject @ filtered / norms
        point, size = np.unravel_index(scores.argmax(), scores.shape)
        return np.array([*self.points[point], self.radii[size], scores.max() / norms[size]]), scores.max()

    def _jacobian(self, discs: Floats) -> Floats:
        return shadows(discs, self.angles, self.edges)[1].reshape(discs.size, -1).T

    def _pull(self, count: int) -> Floats:
        """A weak pull toward the model's radius and density, which noise lets a fit trade against each other."""
        return np.diag(np.tile([0, 0, 1 / np.ptp(self.model.radius), 1 / np.ptp(self.model.density)], count))

    def _strengths(self, discs: Floats) -> Floats:
        """Each disc's density over its standard deviation for unit noise, with the other densities free."""
        units = self._jacobian(discs)[:, 3::4]
        gram = units.T @ units
        return discs[:, 3] / np.sqrt(np.diag(np.linalg.inv(gram + 1e-9 * gram.max() * np.eye(len(gram)))))

    def _fit(self, discs: Floats, views: Floats, sigma: float) -> Floats:
        if not (count := len(discs)):
            return discs
        (least, greatest), pull = self.model.radius, self._pull(count)
        usual = np.tile([0, 0, np.mean(self.model.radius), np.mean(self.model.density)], count)
        low = np.tile([*-self.reach, 0.6 * least, 0], count)
        high = np.tile([*self.reach, 1.4 * greatest, np.inf], count)

        def residual(values: Floats) -> Floats:
            misfit = shadows(values.reshape(-1, 4), self.angles, self.edges)[0].sum(0) - views
            return np.concatenate([misfit.ravel() / sigma, pull @ (values - usual)])

        def jacobian(values: Floats) -> Floats:
            return np.vstack([self._jacobian(values.reshape(-1, 4)) / sigma, pull])

        fit = optimize.least_squares(
            residual, np.clip(discs.ravel(), low, high), jacobian, (low, high), x_scale="jac", ftol=1e-4, max_nfev=25
        )
        return fit.x.reshape(-1, 4)
