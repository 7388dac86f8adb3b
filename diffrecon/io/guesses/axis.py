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
_MATCHED, _ROUNDING = 1e-3, 2e-5  # a mismatch that may come from interpolation alone, and one that says nothing
_ENOUGH_ARC = math.radians(200)  # in a shorter one, the two directions share too few pairs of rays to compare
_ABOUT = 0.03  # of an arc, as by a view more or less
_BETTER = 0.6  # of the mismatch; another reading must come below this to be believed


def with_found_axis(geometry: Any, y: Tensor, assumed_angles: bool, guesses: Guesses) -> Any:
    try:
        axis = locate_axis(y, geometry)
    except ValueError as error:
        guesses.take(
            "center", (geometry.shape[-1] - 1) / 2, f"took the detector's middle as the rotation axis ({error})"
        )
        return geometry
    parallel, middle = traits_of(geometry).parallel, (geometry.shape[-1] - 1) / 2
    if parallel and assumed_angles:
        geometry, axis = _over_whole_turn(geometry, y, axis, guesses)
    elif parallel:
        _warn_of_another_arc(geometry, y, axis)
    elif not getattr(geometry, "pitch", 0):
        geometry, axis = _turned_back(geometry, y, axis, guesses)
    column = middle if not parallel and abs(axis.column - middle) < _MIDDLE else axis.column
    if axis.doubt is None:
        guesses.take("center", column, f"found the rotation axis at column {column:.2f}")
        return with_axis(geometry, column)
    if axis.is_hopeless or abs(column - middle) <= axis.leeway:
        column = middle
    guesses.take("center", column, f"took column {column:.2f} as the rotation axis, which the data hardly determine")
    _checks.warn(
        f"the data hardly determine the rotation axis ({axis.doubt}), so column {column:.2f} is a guess; check the "
        "angles, or give the centre"
    )
    return with_axis(geometry, column)


def with_found_arc(geometry: Any, y: Tensor, guesses: Guesses) -> Any:
    """For a parallel beam whose axis is given, but not its angles."""
    try:
        return _over_whole_turn(geometry, y, locate_axis(y, geometry), guesses)[0]
    except ValueError:
        return geometry


def review_angles(geometry: Any, y: Tensor) -> None:
    """With a given axis the angles stand as they are, but the data may still speak against them."""
    try:
        axis = locate_axis(y, geometry)
    except ValueError:
        return
    if traits_of(geometry).parallel:
        _warn_of_another_arc(geometry, y, axis)
    elif not getattr(geometry, "pitch", 0) and _turned_back(geometry, y, axis, Guesses())[0] is not geometry:
        _checks.warn("opposite rays agree only if the scan turned the other way; negate the angles, as with `arc=-360`")


def _warn_of_another_arc(geometry: Any, y: Tensor, axis: Axis) -> None:
    """Half a turn and a whole one are easily mixed up."""
    count = len(geometry.angles)
    arc = float(geometry.angles.max() - geometry.angles.min()) * count / max(count - 1, 1)
    if (
        math.isclose(arc, TURN / 2, rel_tol=_ABOUT)
        and _over_whole_turn(geometry, y, axis, Guesses())[0] is not geometry
    ):
        _checks.warn("the angles span 180°, but the second half of the views mirrors the first; the arc may be 360°")
    if math.isclose(arc, TURN, rel_tol=_ABOUT) and axis.mismatch > _MATCHED:
        with contextlib.suppress(ValueError):
            half = locate_axis(y, _with_angles(geometry, 0.5))
            if not half.doubt and half.mismatch < _BETTER**4 * axis.mismatch:
                _checks.warn("the angles span 360°, but the last view mirrors the first; the arc may be 180°")


def _with_angles(geometry: Any, factor: float) -> Any:
    other = copy.copy(geometry)
    other.angles = geometry.angles * factor
    return other


def _turned_back(geometry: Any, y: Tensor, axis: Axis, guesses: Guesses) -> tuple[Any, Axis]:
    """A fan that is turned the wrong way gives not a mirrored image but a blurred one."""
    turn = coverage(geometry.angles, TURN)
    if axis.mismatch < _ROUNDING or turn.span < _ENOUGH_ARC:
        return geometry, axis
    backward = _with_angles(geometry, -1)
    other = locate_axis(y, backward)
    if (
        other.doubt
        or other.mismatch > (_BETTER if turn.complete and axis.mismatch > _MATCHED else _BETTER**3) * axis.mismatch
    ):
        return geometry, axis
    reason = "reversed the angles, since opposite rays agree only if the scan turned the other way"
    guesses.values.pop("arc", None)
    guesses.take("angles", backward.angles.rad2deg().tolist(), reason)
    return backward, other


def _over_whole_turn(geometry: Any, y: Tensor, axis: Axis, guesses: Guesses) -> tuple[Any, Axis]:
    if axis.mismatch < _MATCHED:
        return geometry, axis
    whole = _with_angles(geometry, 2)
    try:
        other = locate_axis(y, whole)
        # What is the same in all views mirrors itself whatever the angles, so the rest must mirror too.
        changing = locate_axis(y - y.mean(-2, keepdim=True), whole)
    except ValueError:
        return geometry, axis
    agree = not changing.doubt and abs(changing.column - other.column) < 1
    if other.doubt or not agree or other.mismatch > _BETTER**2 * axis.mismatch:
        return geometry, axis
    guesses.take("arc", 360.0, "found no angles, and took 360°, since the second half of the views mirrors the first")
    return whole, other
