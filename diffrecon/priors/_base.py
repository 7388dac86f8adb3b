"""The interface of a prior."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from diffrecon._settings import Real, Setting
from diffrecon._tensors import Array, as_tensor


def differentiate(total: Callable[[Tensor], Tensor], x: Tensor, owner: nn.Module) -> Tensor:
    """The gradient of a scalar function, itself differentiable whenever ``x`` or its ``owner`` needs that."""
    if torch._C._are_functorch_transforms_active() or torch.compiler.is_compiling():
        return torch.func.grad(total)(x)
    learns = any(t.requires_grad for t in (x, *owner.parameters(), *owner.buffers()))
    keep = torch.is_grad_enabled() and learns
    with torch.inference_mode(False), torch.enable_grad():
        point = x if keep and x.requires_grad else x.detach().clone().requires_grad_()
        return torch.autograd.grad(total(point), point, create_graph=keep)[0]


class Prior(nn.Module):
    """``weight`` times an energy. Subclass it with ``energy``, and the gradient follows from that one expression.

    Solvers tell a prior which ``iteration`` it serves, for per-iteration settings, and how many trailing axes
    (``ndim``) make one image. Called by hand, it takes the last iteration's settings and 2D images.

    Example:
        >>> class Small(dr.priors.Prior):
        ...     def energy(self, x, iteration, ndim):
        ...         return (x**2).flatten(-ndim).sum(-1)
        >>> Small(weight=0.5).gradient(torch.tensor([[1.0, 2.0]]))
        tensor([[1., 2.]])
    """

    #: How many axes an image must have, if the prior is made for one kind.
    ndim: int | None = None

    def __init__(self, weight: Real = 1.0) -> None:
        super().__init__()
        self.weight = Setting("weight", weight, closed=True)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        """The unweighted energy of each image in ``(..., *image)``, with shape ``(...)``."""
        raise NotImplementedError(f"{type(self).__name__} must define energy(x, iteration, ndim)")

    def forward(self, x: Array, iteration: int = -1, ndim: int | None = None) -> Tensor:
        """The energy of each sample."""
        x = as_tensor("x", x)
        ndim = ndim or self.ndim or 2
        if x.ndim < max(ndim, self.ndim or 0) or ndim < (self.ndim or 0):
            raise ValueError(
                f"this {type(self).__name__} prior needs {self.ndim or ndim}D images, got {min(ndim, x.ndim)}D ones "
                f"(shape {tuple(x.shape)}); check the prior's neighbors and the operator's domain_shape"
            )
        # A 2D prior treats a volume slice by slice.
        energy = self.energy(x, iteration, self.ndim or ndim)
        return self.weight(iteration) * energy.reshape(*x.shape[:-ndim], -1).sum(-1)

    def gradient(self, x: Array, iteration: int = -1, ndim: int | None = None) -> Tensor:
        """The energy's gradient, with the shape of ``x``."""
        return differentiate(lambda x: self(x, iteration, ndim).sum(), as_tensor("x", x), self)
