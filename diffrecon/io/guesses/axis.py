"""What a scan's data say of its rotation: where the axis falls, which way it turned and how far."""

import contextlib
import copy
import math
from typing import Any

from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry import TURN, coverage, traits_of, with_axis
from diffrecon.io.guesses.record import Guesses
from diffrecon.preprocessing import Axis, locate_axis

_MIDDLE = 0.25  # columns; a fan's axis that is found this near the middle is taken to be aligned with it
_AGREED = 0.5  # columns between the scanner's axis and the data's, which confirm it
_MATCHED, _ROUNDING = 1e-3, 2e-5  # a mismatch that may come from interpolation alone, and one that says nothing
_ENOUGH_ARC = math.radians(200)  # in a shorter one, the two directions share too few pairs of rays to compare
_ABOUT = 0.03  # of an arc, as by a view more or less
_BETTER = 0.6  # of the mismatch; another reading must come below this to be believed
_BETTER_WAY = 0.8  # the same for the direction of a whole turn; a centred disc, which shows none, gives 0.97 to 1.01
_OTHER_WAY = "opposite rays agree only if the scan turned the other way"


def with_found_axis(geometry: Any, y: Tensor, assumed_angles: bool, guesses: Guesses, stated: float | None) -> Any:
    """The scanner's own ``stated`` column stands unless the data clearly show another."""
    try:
        axis = locate_axis(y, geometry)
    except ValueError as error:
        if stated is not None:
            return with_axis(geometry, stated)
        guesses.take(
            "center", (geometry.shape[-1] - 1) / 2, f"took the detector's middle as the rotation axis ({error})"
        )
        return geometry
    parallel, middle = traits_of(geometry).parallel, (geometry.shape[-1] - 1) / 2
    geometry, axis = _followed(geometry, y, axis, assumed_angles, guesses)
    column = middle if not parallel and abs(axis.column - middle) < _MIDDLE else axis.column
    if stated is not None and (axis.doubt or abs(axis.column - stated) < _AGREED):
        return with_axis(geometry, stated)
    if axis.doubt is None:
        other = "" if stated is None else f", and not at the file's {stated:.2f}"
        guesses.take("center", column, f"found the rotation axis at column {column:.2f}{other}")
        return with_axis(geometry, column)
    if axis.is_hopeless or abs(column - middle) <= axis.leeway:
        column = middle
    guesses.take("center", column, f"took column {column:.2f} as the rotation axis, which the data hardly determine")
    _checks.warn(
        f"the data hardly determine the rotation axis ({axis.doubt}), so column {column:.2f} is a guess; check the "
        "angles, or give `center`"
    )
    return with_axis(geometry, column)


def with_confirmed_tilt(geometry: Any, y: Tensor, guesses: Guesses) -> Any:
    """Vendors do not say which way their tilt counts, and other readers differ."""
    other = copy.copy(geometry)
    other.tilt = -geometry.tilt
    with contextlib.suppress(ValueError):
        if locate_axis(y, other).mismatch < _BETTER * locate_axis(y, geometry).mismatch:
            guesses.take("geometry", {"tilt": math.degrees(other.tilt)}, "reversed the axis's tilt, as the data show")
            return other
    return geometry


def with_found_angles(geometry: Any, y: Tensor, assumed_angles: bool, guesses: Guesses) -> Any:
    """For a scan whose axis is given."""
    try:
        axis = locate_axis(y, geometry)
    except ValueError:
        return geometry
    return _followed(geometry, y, axis, assumed_angles, guesses)[0]


def check_angles(geometry: Any, y: Tensor) -> None:
    """A geometry that is stated in full stands as it is. That is how a user overrules the data."""
    try:
        axis = locate_axis(y, geometry)
    except ValueError:
        return
    if traits_of(geometry).parallel:
        doubt = _contradiction(geometry, y, axis)
    else:
        doubt = None if _turned_back(geometry, y, axis, Guesses())[0] is geometry else _OTHER_WAY
    if doubt:
        _checks.warn(f"took the geometry as it is stated, but {doubt}")


def _followed(geometry: Any, y: Tensor, axis: Axis, assumed_angles: bool, guesses: Guesses) -> tuple[Any, Axis]:
    """The data decide a fan's direction and an arc that was assumed. If they contradict a stated arc, it is refused."""
    if not traits_of(geometry).parallel:
        return _turned_back(geometry, y, axis, guesses)
    if assumed_angles:
        return _over_whole_turn(geometry, y, axis, guesses)
    if doubt := _contradiction(geometry, y, axis):
        raise ValueError(f"{doubt}. If the angles are right, give `center` and a `geometry` of type ParallelBeam")
    return geometry, axis


def _contradiction(geometry: Any, y: Tensor, axis: Axis) -> str | None:
    """Half a turn and a whole one are easily mixed up."""
    count = len(geometry.angles)
    arc = float(geometry.angles.max() - geometry.angles.min()) * count / max(count - 1, 1)
    if (
        math.isclose(arc, TURN / 2, rel_tol=_ABOUT)
        and _over_whole_turn(geometry, y, axis, Guesses())[0] is not geometry
    ):
        return "the angles span 180°, and the second half of the views mirrors the first; give `arc=360`"
    if math.isclose(arc, TURN, rel_tol=_ABOUT) and axis.mismatch > _MATCHED:
        with contextlib.suppress(ValueError):
            half = locate_axis(y, _with_angles(geometry, 0.5))
            if not half.doubt and half.mismatch < _BETTER**4 * axis.mismatch:
                return "the angles span 360°, and only the last view mirrors the first; give `arc=180`"
    return None


def _with_angles(geometry: Any, factor: float) -> Any:
    other = copy.copy(geometry)
    other.angles = geometry.angles * factor
    return other


def _turned_back(geometry: Any, y: Tensor, axis: Axis, guesses: Guesses) -> tuple[Any, Axis]:
    """A fan that is turned the wrong way gives not a mirrored image but a blurred one."""
    turn = coverage(geometry.angles, TURN)
    if axis.mismatch < _ROUNDING or turn.span < _ENOUGH_ARC:
        return geometry, axis
    if getattr(geometry, "pitch", 0):
        return _wound_back(geometry, y, axis, guesses)
    backward = _with_angles(geometry, -1)
    other = locate_axis(y, backward)
    if other.doubt or other.mismatch > (_BETTER_WAY if turn.complete else _BETTER**3) * axis.mismatch:
        return geometry, axis
    guesses.values.pop("arc", None)
    guesses.take("angles", backward.angles.rad2deg().tolist(), f"reversed the angles, since {_OTHER_WAY}")
    return backward, other


def _wound_back(helix: Any, y: Tensor, axis: Axis, guesses: Guesses) -> tuple[Any, Axis]:
    """A helix may turn the other way, and it may sink where it is said to rise."""
    trials = []
    for turn, rise in ((-1, 1), (1, -1), (-1, -1)):
        other = _with_angles(helix, turn)
        other.pitch, other.height = helix.pitch * turn * rise, helix.height * rise
        with contextlib.suppress(ValueError):
            trials.append((other, locate_axis(y, other)))
    other, found = min(trials, key=lambda trial: trial[1].mismatch, default=(helix, axis))
    if found.doubt or found.mismatch > _BETTER**2 * axis.mismatch:
        return helix, axis
    guesses.values.pop("arc", None)
    taken = {"angles": other.angles.rad2deg().tolist(), "pitch": other.pitch}
    guesses.take("geometry", taken, "reversed the helix's turning or its rise, since only then opposite rays agree")
    return other, found


def _first_half_twice(y: Tensor, geometry: Any) -> Tensor:
    order = geometry.angles.argsort()
    return y.index_select(-len(geometry.shape), order[order.argsort() % (len(order) // 2)])


def _over_whole_turn(geometry: Any, y: Tensor, axis: Axis, guesses: Guesses) -> tuple[Any, Axis]:
    if axis.mismatch < _MATCHED:
        return geometry, axis
    whole = _with_angles(geometry, 2)
    try:
        other = locate_axis(y, whole)
        # What is the same in all views mirrors itself whatever the angles, so the rest must mirror too.
        changing = locate_axis(y - y.mean(-2, keepdim=True), whole)
        # So do views that are symmetric, as those of a square about the axis are.
        itself = locate_axis(_first_half_twice(y, geometry), whole)
    except ValueError:
        return geometry, axis
    agree = not changing.doubt and abs(changing.column - other.column) < 1
    if other.doubt or not agree or other.mismatch > _BETTER**2 * min(axis.mismatch, itself.mismatch):
        return geometry, axis
    arc = 2 * guesses.values.get("arc", 180.0)
    guesses.take("arc", arc, "found no angles, and took 360°, since the second half of the views mirrors the first")
    return whole, other
