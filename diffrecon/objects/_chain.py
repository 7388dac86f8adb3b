"""The second and third stages: candidate objects by Kalman filtering, and the best disjoint set of them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from diffrecon.geometry import Grid
from diffrecon.objects._detect import Detection
from diffrecon.objects._model import TubeModel
from diffrecon.objects._tube import Floats

_DETECTED, _FALSE_ALARMS = 0.8, 1.0  # the chance of seeing a section, and false ones in each
_ACCEPT, _GIVE_UP = 6.0, 8.0  # the sequential test's bounds on the log-likelihood ratio: overall, and below its peak
_BRANCHES = 3  # kept for each last detection


@dataclass(frozen=True, eq=False)
class Track:
    members: tuple[tuple[int, int], ...]  # section and detection
    mean: Floats
    covariance: Floats
    score: float  # the log-likelihood ratio of an object to false alarms
    peak: float


def update(mean: Floats, covariance: Floats, detection: Detection) -> tuple[Floats, Floats, float]:
    """Kalman's correction, and the detection's log-density before it."""
    miss, spread = detection.value - mean[:4], covariance[:4, :4] + detection.covariance
    solved = np.linalg.solve(spread, np.column_stack([miss, covariance[:4]]))
    density = -(miss @ solved[:, 0] + np.linalg.slogdet(2 * math.pi * spread)[1]) / 2
    return mean + miss @ solved[:, 1:], covariance - covariance[:, :4] @ solved[:, 1:], float(density)


def candidates(sections: list[list[Detection]], heights: Floats, grid: Grid, model: TubeModel) -> list[Track]:
    """Every chain of detections that passes the sequential test."""
    volume = math.prod(grid.extent[1:]) * 1.5 * np.ptp(model.radius) * 1.5 * np.ptp(model.density)
    bonus, birth = math.log(_DETECTED * volume / _FALSE_ALARMS), model._birth(grid)
    alive, accepted = list[Track](), []
    for k, detections in enumerate(sections):
        transition, noise = model._motion(heights[k] - heights[k - 1] if k else 0.0)
        ahead = [
            (track, transition @ track.mean, transition @ track.covariance @ transition.T + noise) for track in alive
        ]
        alive = [Track(t.members, mean, spread, t.score + math.log(1 - _DETECTED), t.peak) for t, mean, spread in ahead]
        for j, detection in enumerate(detections):
            mean, spread, _ = update(*birth, detection)
            grown = [Track(((k, j),), mean, spread, 0.0, 0.0)]
            for track, mean, spread in ahead:
                gate = 25 * (np.diag(spread) + np.append(np.diag(detection.covariance), [0, 0]))[:2]
                if ((detection.value[:2] - mean[:2]) ** 2 < gate).all():
                    mean, spread, density = update(mean, spread, detection)
                    score = track.score + max(density + bonus, -3.0)  # a fit now and then goes astray
                    grown.append(Track((*track.members, (k, j)), mean, spread, score, max(score, track.peak)))
            best = [grown[0], *sorted(grown[1:], key=lambda track: -track.score)[:_BRANCHES]]
            alive += best
            accepted += [track for track in best if track.score > _ACCEPT and len(track.members) > 2]
        alive = [track for track in alive if track.score > max(track.peak - _GIVE_UP, -_GIVE_UP / 2)]
    return accepted


def pack(tracks: list[Track]) -> list[Track]:
    """The tracks of greatest total score that share no detection. Each pays the test's bound, so none is split idly."""
    if not tracks:
        return []
    numbers: dict[tuple[int, int], int] = {}
    rows, columns = zip(
        *((numbers.setdefault(m, len(numbers)), k) for k, track in enumerate(tracks) for m in track.members)
    )
    uses = optimize.LinearConstraint(sparse.csr_array((np.ones(len(rows)), (rows, columns))), ub=1)
    costs = [_ACCEPT - track.score for track in tracks]
    chosen = optimize.milp(costs, constraints=uses, integrality=np.ones(len(tracks)), bounds=optimize.Bounds(0, 1)).x
    return [track for track, taken in zip(tracks, chosen) if taken > 0.5]
