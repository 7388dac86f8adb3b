"""From projections to smoothed tubes."""

import numpy as np
import torch

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import Grid, ParallelBeam
from diffrecon.objects._chain import candidates, pack, update
from diffrecon.objects._detect import Detection, Detector
from diffrecon.objects._model import TubeModel
from diffrecon.objects._tube import Tube, check_scene


def _smooth(seen: dict[int, Detection], slices: range, grid: Grid, model: TubeModel) -> Tube:
    """Rauch, Tung and Striebel's smoother, over every slice."""
    (transition, noise), (mean, covariance), steps = model._motion(grid.spacing[0]), model._birth(grid), []
    for k in slices:
        if k in seen:
            mean, covariance, _ = update(mean, covariance, seen[k])
        steps.append(
            (mean, covariance, mean := transition @ mean, covariance := transition @ covariance @ transition.T + noise)
        )
    states = [steps[-1][:2]]
    for mean, covariance, ahead, spread in reversed(steps[:-1]):
        gain = np.linalg.solve(spread, transition @ covariance).T
        states.append((mean + gain @ (states[-1][0] - ahead), covariance + gain @ (states[-1][1] - spread) @ gain.T))
    means, covariances = (torch.from_numpy(np.stack(part[::-1])).float() for part in zip(*states))
    sigmas = covariances.diagonal(dim1=1, dim2=2).clamp_min(0).sqrt()
    z = grid.coordinates()[0][slices.start : slices.stop].float()
    return Tube(
        torch.cat([means[:, :2], z[:, None]], 1), means[:, 2], means[:, 3], sigmas[:, :2], sigmas[:, 2], sigmas[:, 3]
    )


def estimate(
    y: Array,
    geometry: ParallelBeam,
    grid: Grid,
    model: TubeModel | None = None,
    sigma: float | None = None,
    section: int = 3,
) -> list[Tube]:
    """Find the tubes in a few noisy views of an otherwise empty volume, the best supported first.

    Discs are detected in each section, chained by a Kalman filter under a sequential likelihood test, chosen by set
    packing, and smoothed. Tubes must advance along z and not branch. It runs on the CPU, and has no gradient.

    Args:
        y: Line integrals with white noise, ``(slices, views, bins)``.
        geometry: The views of one slice.
        grid: The volume.
        model: What tubes are like.
        sigma: The noise's standard deviation. By default, it is estimated from the differences between slices.
        section: How many slices are averaged for a detection. More find fainter tubes, if they are straight enough.

    Example:
        >>> grid, beam = dr.Grid((30, 64, 64)), dr.ParallelBeam(5, 64)
        >>> y = dr.objects.project(dr.objects.simulate(grid, count=2, seed=0), beam, grid)
        >>> len(dr.objects.estimate(dr.simulation.gaussian_noise(y, sigma=5.0, seed=0), beam, grid))
        2
    """
    check_scene(grid, geometry)
    y, model, shape = as_tensor("y", y), model or TubeModel(), (grid.shape[0], *geometry.shape)
    if y.shape != shape or y.is_complex() or shape[1] < 2:
        raise ValueError(
            f"y must be real, of shape {shape} and with two views or more, got {y.dtype} of shape {tuple(y.shape)}"
        )
    _checks.finite("y", y)
    if grid.shape[0] < 3 * _checks.integer("section", section):
        raise ValueError(f"a tube needs three sections, so section must be at most {grid.shape[0] // 3}, got {section}")
    data = y.double().numpy(force=True)
    noise = np.median(np.abs(np.diff(data, axis=0))) / 0.954 if sigma is None else _checks.positive("sigma", sigma)
    # A slanting tube is not quite a disc in a section, which sets a floor under the noise.
    floor, detector = 0.1 * np.mean(model.radius) * np.mean(model.density), Detector(geometry, grid, model)
    parts = [range(first, min(first + section, len(data))) for first in range(0, len(data), section)]
    sections = [detector(data[part].mean(0), np.hypot(noise / len(part) ** 0.5, floor)) for part in parts]
    middles = [part[len(part) // 2] for part in parts]
    tracks = pack(candidates(sections, np.array(middles) * grid.spacing[0], grid, model))
    return [
        _smooth(
            {middles[k]: sections[k][j] for k, j in t.members},
            range(parts[t.members[0][0]].start, parts[t.members[-1][0]].stop),
            grid,
            model,
        )
        for t in sorted(tracks, key=lambda track: -track.score)
    ]
