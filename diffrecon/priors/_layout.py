"""How the unknowns lie in space. A solver tells its priors as it hands them the guide: on a copy, for one call."""

from typing import Any, NamedTuple

from diffrecon._modules import Module, rebuilt
from diffrecon.priors._base import Prior
from diffrecon.priors._neighbors import Spacing


class Layout(NamedTuple):
    """``sides`` are the voxel's, in units of its shortest side within a slice, and None if all are equal.

    ``axes`` counts those of one coefficient's image, and is None without a temporal basis.
    """

    sides: tuple[float, ...] | None = None
    axes: int | None = None

    def spacing(self, given: Spacing, ndim: int) -> Spacing:
        """The user's, or else the grid's. Frames lie one step apart, and a single axis is time."""
        if given is not None or self.sides is None or ndim == 1:
            return given
        return (1.0,) * (ndim - len(self.sides)) + self.sides


class Spatial(Prior):
    """A prior that knows of neighbours, and so of distances."""

    spacing: Spacing = None
    _layout = Layout()

    def _sides(self, ndim: int) -> Spacing:
        return self._layout.spacing(self.spacing, ndim)

    def _axes(self, x: Any, ndim: int | None) -> int:
        """The coefficients of a basis have different units, so each image has its own neighbours."""
        axes, most = super()._axes(x, ndim), self._layout.axes
        if most is not None and (self.ndim or 0) > most:
            raise ValueError(
                f"this {type(self).__name__} prior is for {self.ndim}D images, but the basis's coefficients are "
                f"{most}D ones; leave out its neighbors, or set its ndim"
            )
        return min(axes, most or axes)


def with_layout(module: Module, layout: Layout) -> Module:
    """The module, with the layout in each prior that has neighbours. Parameters are shared."""

    def lacks_it(part: Any) -> bool:
        return isinstance(part, Spatial) and part._layout != layout

    def give(part: Any) -> None:
        vars(part)["_layout"] = layout

    return rebuilt(module, lacks_it, give)
