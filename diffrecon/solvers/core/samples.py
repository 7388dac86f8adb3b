"""Some samples of a batch, for when they need other steps than the rest."""

from collections.abc import Sequence

import torch
from torch import Tensor

from diffrecon._tensors import per_sample
from diffrecon.solvers.core.problem import Problem


class Samples:
    """``chosen`` is a mask on the whole batch, and ``problem`` is that of the chosen samples.

    An operator with a batch of its own cannot be cut. The other samples then stay, without data.
    """

    def __init__(self, whole: Problem, chosen: Tensor) -> None:
        self.chosen, self.ndim = chosen, whole.ndim
        self.places = None if whole.A.own_batch(whole.y) else chosen.nonzero(as_tuple=True)
        given = whole.y, whole.background, whole.weights
        y, background, weights = (t if t is None else self._of(t, whole.A.range_shape) for t in given)
        assert y is not None
        self.problem = Problem(y, whole.A, background, weights=weights)

    def _of(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        values = values.expand(*self.chosen.shape, *shape)
        return values * per_sample(self.chosen, values) if self.places is None else values[self.places]

    def take(self, x: Tensor) -> Tensor:
        """Their images, from those of the whole batch."""
        return self._of(x, x.shape[-self.ndim :])

    def spread(self, x: Tensor) -> Tensor:
        """Images for the whole batch from theirs, with zeros for the others."""
        shape = x.shape[-self.ndim :]
        if self.places is None:
            return torch.where(self.chosen[..., *(None,) * self.ndim], x, x.new_zeros(()))
        return x.new_zeros(*self.chosen.shape, *shape).index_put(self.places, x)


def joined(groups: Sequence[Samples], images: Sequence[Tensor]) -> Tensor:
    """The whole batch's images, from those of groups that divide it."""
    first, *others = (group.spread(x) for group, x in zip(groups, images))
    return sum(others, first)
