"""Angles as instruments log them: wrapped, decreasing, unsorted, repeated, with gaps, or in the other unit.

The geometries, the weights of FBP, the axis finder and the readers all ask here.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

TURN = 2 * math.pi
_SAME = 1e-5  # radians; views that are closer are repeats

# A gap is a missing wedge if it is this wide, and this many times the steps of the scan. Narrower ones streak less
# when the views beside them stand in.
_WEDGE, _STANDS_OUT = math.radians(10), 2.5
_ISOLATED = 4  # times the gaps around it: a wedge, and not a stretch of coarser steps
_BEYOND_CHANCE = 10  # times the mean step; views at random angles hardly ever leave two such gaps
_VIEWS_IN_AN_ARC = 8  # on average; fewer are just an uneven sparse scan
_SHORTEST_ARC = math.radians(5)  # on average; shorter "arcs" are repeats of one view, with some jitter

_GOLDEN = (1 + math.sqrt(5)) / 2
#: The steps of golden-angle scans over half a turn and over a whole one, with the tiny ones (Wundrak et al., 2015).
_GOLDEN_STEPS = [turn / (_GOLDEN + n) for turn in (math.pi, TURN) for n in range(16)]
_FEWEST = 5  # distinct angles, below which their values say nothing of their unit
_MANY_TURNS = 4 * TURN  # more radians than a circular scan has
_CROWDED = 8  # views in a degree
_COARSE = 0.249  # as radians, a step of 14°, which no helix takes; as degrees, the usual quarter


@dataclass(frozen=True)
class Coverage:
    """Each view's ``share`` of the circle, and the ``starts`` and ``spans`` of the arcs that the views cover."""

    share: Tensor
    starts: Tensor
    spans: Tensor
    period: float
    complete: bool

    @property
    def widest_wedge(self) -> float:
        return 0.0 if self.complete else float(((self.starts.roll(-1) - self.starts - self.spans) % self.period).max())

    @property
    def span(self) -> float:
        return float(self.spans.sum())

    def depth(self, angles: Tensor) -> Tensor:
        """How far each angle lies from the nearer end of its arc. It is negative in a missing wedge."""
        if self.complete:
            return torch.full_like(angles, math.inf)
        along = (angles[..., None] - self.starts + _SAME) % self.period - _SAME
        return torch.minimum(along, self.spans - along).amax(-1)

    def contains(self, angles: Tensor) -> Tensor:
        return self.depth(angles) >= -1e-9


def distinct(angles: Tensor, period: float = TURN) -> tuple[Tensor, Tensor]:
    """The different angles in order round the circle, and which of them each view has."""
    folded, order = ((angles.detach() + _SAME) % period).sort()
    fresh = folded.diff(prepend=folded[:1] - 1) > _SAME
    return folded[fresh] - _SAME, torch.empty_like(order).scatter(0, order, fresh.cumsum(0) - 1)


def coverage(angles: Tensor, period: float) -> Coverage:
    """Give each view the angles nearest to it. Repeated views split their share, and a missing wedge goes to none."""
    places, place_of = distinct(angles, period)
    if angles.requires_grad:  # a place follows the mean of its views
        places = places.index_add(0, place_of, (angles - angles.detach()) / place_of.bincount()[place_of])
    gaps = places.diff(append=places[:1] + period)
    missing = _wedges(gaps.detach())
    steps = torch.where(missing, gaps[~missing].mean(), gaps)  # a view beside a wedge gets an ordinary step
    share = ((steps + steps.roll(1)) / 2 / place_of.bincount())[place_of]
    if not missing.any():
        return Coverage(share, places[:1], places.new_tensor([period]), period, complete=True)
    last = missing.nonzero()[:, 0]  # the last view of each arc
    first = (last.roll(1) + 1) % len(places)
    spans = (places[last] - places[first]) % period + steps[last]
    return Coverage(share, places[first] - steps[last] / 2, spans, period, complete=False)


def _wedges(gaps: Tensor) -> Tensor:
    """Which gaps between neighbouring views were not meant as steps of the scan."""
    if len(gaps) < 2 or gaps.max() <= _WEDGE:
        return torch.zeros_like(gaps, dtype=torch.bool)
    # The second largest of six neighbours, so that a lone view between two wedges hides neither.
    around = torch.stack([gaps.roll(shift) for shift in (-3, -2, -1, 1, 2, 3)]).topk(2, 0).values[1]
    steps = gaps[gaps <= _ISOLATED * around]
    several = gaps > max(_WEDGE, _STANDS_OUT * float(steps.max()), _BEYOND_CHANCE * float(steps.mean()))
    if 0 < several.sum() <= len(gaps) / _VIEWS_IN_AN_ARC and gaps[~several].sum() >= _SHORTEST_ARC * several.sum():
        return several
    return gaps > max(_WEDGE, _STANDS_OUT * float(gaps.topk(2).values[1]))


def between_angles(angles: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each wanted angle, the views before and after it on the circle, and how far it lies toward the second."""
    folded, order = (angles % TURN).sort()
    ring = torch.cat([folded[-1:] - TURN, folded, folded[:1] + TURN])
    wanted = wanted % TURN
    after = torch.searchsorted(ring, wanted.contiguous(), right=True).clamp_max(len(ring) - 1)
    fraction = (wanted - ring[after - 1]) / (ring[after] - ring[after - 1]).clamp_min(1e-12)
    return order[(after - 2) % len(order)], order[(after - 1) % len(order)], fraction


def shortest_turn(angles: Tensor) -> Tensor:
    """The same directions, from -π to π."""
    return (angles + math.pi) % TURN - math.pi


def unwrapped(angles: Tensor) -> Tensor | None:
    """Angles that keep counting where the log starts again at each turn; None unless they then go one way."""
    steps = angles.diff()
    shortest = shortest_turn(steps)
    if shortest.sum().abs() < 0.9 * shortest.abs().sum():  # an encoder's jitter may step back a little
        return None
    turns = ((shortest - steps) / TURN).round().cumsum(0)
    return angles + TURN * torch.cat([turns.new_zeros(1), turns])


def path_order(angles: Tensor) -> Tensor:
    """The views in the order of one sweep round the object. Those of a sweep already, wrapped or not, keep theirs."""
    if unwrapped(angles) is not None and shortest_turn(angles.diff()).abs().median() < TURN / 8:
        return torch.arange(len(angles), device=angles.device)
    return ((angles - coverage(angles, TURN).starts[0] + _SAME) % TURN).argsort(stable=True)


def likely_unit(values: Tensor, helix: bool = False) -> str | None:
    """``"degrees"`` or ``"radians"`` if the values make sense as a scan in only one of them, and otherwise None."""
    levels = values.detach().double().unique()
    if len(levels) < _FEWEST:
        return "degrees" if len(levels) > 1 and levels.abs().max() > _MANY_TURNS and not helix else None
    span, reach, step = float(levels[-1] - levels[0]), float(levels.abs().max()), _usual_step(levels)
    is_round = step >= 0.05 and abs(step * 100 - round(step * 100)) < 1e-3  # as people set degrees
    if any(abs(arc - whole) < 1e-3 for arc in (span, span + step) for whole in (180, 360)):
        return "degrees"
    if _is_golden(values):
        return "radians"
    if reach <= 2 * TURN and span <= 1.01 * TURN:
        return None if is_round and (step >= _COARSE or span < 0.95 * math.pi) else "radians"
    if not is_round and _came_from_degrees(levels):
        return "radians"
    if span > math.pi / 2 and (_is_whole(TURN / step, 8) or _is_whole(span / math.pi, 0)):
        return "radians"
    is_coarse = step >= _COARSE
    if span > TURN and is_coarse and _is_whole(span, 0) and span == 2 * reach:  # tomosynthesis, such as ±7.5°
        return "degrees"
    if (span > _MANY_TURNS and (not helix or is_round)) or (reach > _MANY_TURNS and is_coarse):
        return "degrees"
    if is_round:
        return "degrees" if is_coarse and reach > 2 * TURN else None
    # As degrees, so many views would crowd into a sliver.
    return "radians" if math.pi / 2 < span <= _MANY_TURNS and len(levels) > _CROWDED * span else None


def _usual_step(levels: Tensor) -> float:
    """The mean of the steps that are like the median one: blind to gaps, and more exact than any one of them."""
    steps = levels.diff()
    return float(steps[(steps / steps.median() - 1).abs() < 0.1].mean())


def _came_from_degrees(levels: Tensor) -> bool:
    """Whether most steps, as radians, are a whole share of a turn, or else all a round number of degrees."""
    steps = levels.diff()
    if _is_whole(TURN / float(steps.median()), 3):
        return True
    thousandths = 1000 * math.degrees(float(steps.mean()))
    is_even = float(steps.max() - steps.min()) < 1e-3 * float(steps.mean())
    return is_even and _COARSE <= float(steps.mean()) < math.pi and abs(thousandths - round(thousandths)) < 5e-3


def _is_whole(count: float, above: int) -> bool:
    """Such as the views in a turn. The tolerance is that of float32 angles, and is tighter for small counts."""
    return count > above + 0.5 and abs(count - round(count)) < (2e-3 if above else 1e-4)


def _is_golden(values: Tensor) -> bool:
    steps = shortest_turn(values.detach().double().diff()).abs()
    alike = (steps - steps.median()).abs() < 1e-3
    known = shortest_turn(steps.new_tensor(_GOLDEN_STEPS)).abs()
    # The two large steps are often rounded, to 111.25° and 137.5°. The many tiny ones must not be met by chance.
    tolerance = torch.where(known > math.pi / 2, 2e-4, 2e-6)
    return bool(alike.double().mean() > 0.9 and ((steps[alike].mean() - known).abs() < tolerance).any())
