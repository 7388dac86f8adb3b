"""The interface of a scanner."""

import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from diffrecon import _checks, _config
from diffrecon._tensors import as_tensor
from diffrecon.geometry._grid import Grid

#: An analytic solver's formula: ``invert(data, geometry, grid)`` gives the image.
Invert = Callable[[Tensor, Any, Grid], Tensor]
#: Users' own scanners by name, so that files can name them. A file never causes an import.
OWN_KINDS: dict[str, type["Geometry"]] = {}


@dataclass(frozen=True)
class Traits:
    """What other packages may ask about a kind of scanner, in place of its class."""

    views: bool = True  # the data's first axis holds views, and their last one a row of bins
    panel: bool = False  # ``bins`` is rows and columns
    axis: bool = False  # ``offset`` says where a rotation axis falls on the detector
    parallel: bool = False  # a view's rays are parallel and lie in one slice, so each slice is a scan of its own
    leans: bool = False  # it has ``tilt`` and ``laminography``
    fourier: bool = False  # the data are k-space, which sets the grid


class Geometry:
    """Where the rays are. Subclass it with ``shape`` and ``rays`` for a scanner of your own.

    ``dr.projector`` then gives it the fast kernels, true subsets and rows. ``dr.save`` and geometry files know it by
    its class's name, once that is imported, if it keeps each argument as an attribute of the same name.

    Attributes:
        shape: Of one scan's data, views first.
        modality: ``"ct"``, ``"pet"``, ``"spect"`` or ``"mri"``. It chooses the readers' and solvers' defaults.

    Example:
        >>> class Columns(dr.Geometry):
        ...     shape = (1, 2)
        ...     def rays(self):
        ...         return torch.tensor([[-0.5, 0.0], [0.5, 0.0]]), torch.tensor([0.0, 1.0])
        >>> dr.projector(Columns(), dr.Grid((2, 2)))(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
        tensor([[4., 6.]])
    """

    modality = "ct"
    _traits = Traits()

    if TYPE_CHECKING:  # a subclass may have it as a property or as an attribute

        @property
        def shape(self) -> tuple[int, ...]: ...

    #: Whether a user's class gives the rays. What a built-in base class says about their pattern may then be untrue.
    _has_own_rays = False
    #: Whether ``rays`` are known to be as ``checked_rays`` gives them.
    _has_sound_rays = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("diffrecon."):
            OWN_KINDS[cls.__name__] = cls
            cls._has_own_rays |= "rays" in vars(cls)

    def __repr__(self) -> str:
        """The arguments that it keeps, with long ones cut short."""
        kept = [name for name in _config.arguments_of(type(self)) if hasattr(self, name)]
        return f"{type(self).__name__}({', '.join(f'{name}={reprlib.repr(getattr(self, name))}' for name in kept)})"

    def rays(self) -> tuple[Tensor, Tensor]:
        """A point on each ray and its direction, as ``(x, y[, z])`` in mm. Both broadcast against the data."""
        raise NotImplementedError(f"{type(self).__name__} must define rays(), or own_operator(grid)")

    def subset(self, views: slice | Tensor) -> "Geometry":
        """The geometry of these views only. By default, their rays."""
        return ListedRays.of(self).subset(views)

    def default_grid(self) -> Grid:
        """A grid that suits the scan, for files that give none."""
        raise ValueError(f"a {type(self).__name__} suggests no grid; give one in the geometry file")

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError if the grid does not suit."""

    def analytic_inverse(self, y: Tensor, grid: Grid, invert: Invert) -> Tensor:
        """For ``FBP`` and its relatives: rebin ``y`` to a standard beam, and return ``invert(y, beam, grid)``."""
        return invert(y, self, grid)

    def own_operator(self, grid: Grid) -> Any:
        """What ``dr.projector`` returns if the data are not line integrals along ``rays``; by default None."""
        return None

    def _windows(self) -> Tensor | None:
        return None

    def _gains(self) -> Tensor | None:
        return None

    def _events_in_all(self) -> int:
        return 0

    def _without_timing(self) -> "Geometry":
        return self

    def _traced(self, grid: Grid) -> "Geometry":
        return self

    def _bore(self) -> float:
        return math.inf

    def _is_whole(self) -> bool:
        return True

    def _bin_forms(self, grid: Grid) -> Tensor | None:
        """For a flat row of bins: the bin that sees a pixel, as a ratio of linear forms in ``(row, column, 1)``."""
        return None

    def _vectors(self) -> Tensor | None:
        """For a cone, ``(views, 4, 3)``: the source, the panel's centre, and the steps to the next column and row."""
        return None

    def _chords(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """For rings: both ends of each line, ``(views, bins, 2)``, and their heights in each plane, ``(planes, 2)``."""
        return None

    def _event_ends(self) -> Any:
        """For the events of a ring, their ``EventEnds``; else None."""
        return None

    def _edges(self, side: float) -> tuple[Tensor, Tensor]:
        """The rays that lie ``side`` bins' widths beside each bin's own."""
        raise ValueError(f"model='strip' needs the width of the bins, which a {type(self).__name__} does not give")


class ListedRays(Geometry):
    """The rays of a user's geometry: checked, of unit length, and one for each datum."""

    _has_sound_rays = True

    def __init__(self, points: Tensor, directions: Tensor) -> None:
        self.points, self.directions = points, directions

    @staticmethod
    def of(geometry: Geometry) -> "ListedRays":
        name = f"{type(geometry).__name__}.rays()"
        points, directions = (as_tensor(name, part) for part in geometry.rays())
        if points.requires_grad or directions.requires_grad:
            raise ValueError(f"no gradient reaches {name}; detach it, or learn a dr.FreeConeBeam or an own_operator")
        shape = (*geometry.shape, points.shape[-1])
        for part in (points, directions):
            if part.shape[-1] != shape[-1] or shape[-1] not in (2, 3) or not _expands_to(part, shape):
                raise ValueError(
                    f"{name} must give points and directions that broadcast to {tuple(geometry.shape)}, with a last "
                    f"axis for (x, y) or (x, y, z), got {tuple(points.shape)} and {tuple(directions.shape)}"
                )
            _checks.finite(name, part)
        points, directions = (part.detach().cpu().double() for part in (points, directions))
        lengths = directions.norm(dim=-1, keepdim=True)
        if not lengths.all():
            raise ValueError(f"{name} must give each ray a direction, got {int((lengths == 0).sum())} of length zero")
        return ListedRays(points.expand(shape), (directions / lengths).expand(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.points.shape[:-1])

    def rays(self) -> tuple[Tensor, Tensor]:
        return self.points, self.directions

    def subset(self, views: slice | Tensor) -> "ListedRays":
        return ListedRays(self.points[views], self.directions[views])

    def __repr__(self) -> str:
        return f"<rays of shape {self.shape}>"


def _expands_to(tensor: Tensor, shape: tuple[int, ...]) -> bool:
    return tensor.ndim <= len(shape) and all(a in (1, b) for a, b in zip(tensor.shape[::-1], shape[::-1]))


def traits_of(geometry: Any) -> Traits:
    """Of a geometry or its class. What is none has none."""
    return getattr(geometry, "_traits", Traits(views=False))


def checked_rays(geometry: Geometry) -> tuple[Tensor, Tensor]:
    """``geometry.rays()`` in float64 on the CPU, with directions of unit length."""
    return (geometry if geometry._has_sound_rays else ListedRays.of(geometry)).rays()


def timing_windows(geometry: Geometry) -> Tensor | None:
    """``(..., 3)``: where each time-of-flight bin begins and ends, and its standard deviation; or None."""
    return geometry._windows()


def events_in_all(geometry: Geometry) -> int:
    """In the whole list that these events are a part of; zero for binned data."""
    return geometry._events_in_all()


def without_timing(geometry: Geometry) -> Geometry:
    """The same lines, without time of flight."""
    return geometry._without_timing()


def traced(geometry: Geometry, grid: Grid) -> Geometry:
    """The rays that stand for the geometry's lines on this grid."""
    return geometry._traced(grid)


def bore_of(geometry: Geometry) -> float:
    """The radius of a ring of detectors, beyond which no pixel is seen; else infinity."""
    return geometry._bore()


def rays_in_each_bin(geometry: Geometry) -> Tensor | None:
    """How many rays each bin sums, unless that is one everywhere. It broadcasts against the data."""
    return geometry._gains()


def is_sinogram(geometry: Any) -> bool:
    """Whether the data are views that end in a row of bins, along which a ramp filter makes sense."""
    return traits_of(geometry).views and geometry._windows() is None


def follows_from_arguments(geometry: Geometry) -> bool:
    """False for a subset whose arguments no longer say which views it has."""
    return geometry._is_whole()


def chords_of(geometry: Geometry) -> tuple[Tensor, Tensor, Tensor] | None:
    """For a sinogram of rings, both ends of each line of a ring, and their heights in each plane."""
    return geometry._chords()
