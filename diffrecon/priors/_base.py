"""The interface of a prior."""

import contextlib
import functools
import inspect
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from diffrecon import _checks, _torch
from diffrecon._settings import Real, Setting
from diffrecon._tensors import Array, as_tensor, exact, last, root, safe_divide, square
from diffrecon.operators import constant
from diffrecon.priors._guide import GivenGuide, Guide, Guided, check_guide, guides_of, images_of, with_guide
from diffrecon.priors._splitting import Proximal, Smooth, Splitting

_FORMULAS = ("energy", "forward", "gradient", "curvature", "_curvature", "_pairs", "_lengths", "prox")
_POWER_STEPS = 3  # each costs a gradient
_SAFETY = 1.2  # since so few steps approach the norm from below
_PROBE_LENGTH = 1e-2  # of the image's size: well above float32's rounding, and still local


def graph_leaves(results: Sequence[Tensor]) -> Iterator[Tensor]:
    """The tensors that a backward pass would give a gradient, also those that only a plain function holds."""
    waiting: list[Any] = [get_gradient_edge(result).node for result in results if result.requires_grad]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            if hasattr(node, "variable"):
                yield node.variable


def differentiate(total: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of a scalar function, itself differentiable whenever ``x`` or anything else in it needs that."""
    if _torch.transforms_active() or torch.compiler.is_compiling():
        return torch.func.grad(total)(x)
    recording = torch.is_grad_enabled()
    with torch.enable_grad():
        point = x if recording and x.requires_grad else x.detach().clone().requires_grad_()
        value = total(point)
        keep = recording and (point is x or any(leaf is not point for leaf in graph_leaves([value])))
        return torch.autograd.grad(value, point, create_graph=keep)[0]


@contextlib.contextmanager
def _allowing_autograd(x: Tensor) -> Iterator[Tensor]:
    """A prior differentiates inside, which inference mode forbids. So leave that mode, with a plain copy of ``x``."""
    if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
        yield x
        return
    with torch.inference_mode(False), torch.no_grad():
        yield x.clone()


def _handed_the_guide(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A user's method that gets the solver's guide, if it has an argument for one."""
    names = list(inspect.signature(method).parameters)
    if "guide" not in names:
        return method

    @functools.wraps(method)
    def guided(prior: "Prior", *arguments: Any, **named: Any) -> Tensor:
        given = len(arguments) >= names.index("guide") or named.get("guide") is not None
        if not given and (guide := _guide_of(prior)) is not None:
            named["guide"] = guide
        return method(prior, *arguments, **named)

    return guided


def _guide_of(prior: "Prior") -> Guide | None:
    if (guides := guides_of(prior)) is None:
        return None
    return guides[0] if len(guides) == 1 else tuple(guides)


class Prior(Guided):
    """``weight`` times an energy. Subclass it with ``energy``, and the gradient follows from that one expression.

    Solvers tell a prior which ``iteration`` it serves, for per-iteration settings, and how many trailing axes
    (``ndim``) make one image. Called by hand, it takes the last iteration's settings and 2D images. If your ``energy``
    has a further argument ``guide``, it gets the solver's guide: one image, or a tuple of several.

    If the energy has kinks, define ``prox`` too. ``FISTA``, ``ADMM`` and ``PDHG`` then use that, and no gradient.

    Args:
        weight: The prior's strength.

    Attributes:
        has_energy: Set it to False if you define only ``gradient``. Solvers then report no objective.
        curvature_is_bound: Set it if your ``curvature`` holds for steps of any length. ``MAPEM`` then need not check
            each step against the energy.

    Example:
        >>> class Small(dr.priors.Prior):
        ...     def energy(self, x, iteration, ndim):
        ...         return (x**2).flatten(-ndim).sum(-1)
        >>> Small(weight=0.5).gradient(torch.tensor([[1.0, 2.0]]))
        tensor([[1., 2.]])
    """

    #: How many axes an image must have, if the prior is made for one kind.
    ndim: int | None = None
    has_energy = True
    curvature_is_bound = False
    _energy_takes_guide = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._energy_takes_guide = "guide" in inspect.signature(cls.energy).parameters
        for name in ("gradient", "curvature", "prox"):
            method = vars(cls).get(name)
            if inspect.isfunction(method) and not cls.__module__.startswith("diffrecon."):
                setattr(cls, name, _handed_the_guide(method))

    def __init__(self, weight: Real = 1.0) -> None:
        super().__init__()
        self.weight = Setting("weight", weight, closed=True)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        """The unweighted energy of each image in ``(..., *image)``, with shape ``(...)``."""
        raise NotImplementedError(f"{type(self).__name__} must define energy(x, iteration, ndim)")

    def forward(self, x: Array, iteration: int = -1, ndim: int | None = None, guide: GivenGuide = None) -> Tensor:
        """The weighted energy of each sample, with shape ``(...)``.

        Args:
            x: Images, ``(..., *image)``.
            iteration: Which iteration's settings to use, if they vary. By default the last one's.
            ndim: How many trailing axes make one image. By default the prior's own ``ndim``, or else 2.
            guide: A side image, or a list of several, for a prior that takes one.
        """
        x = as_tensor("x", x)
        prior, axes = self._guided_by(guide, x, ndim), self._axes(x, ndim)
        if (found := prior._fused_parts(x, iteration, axes, "energy")) is not None:
            return found[0].reshape(*x.shape[: -(ndim or self.ndim or 2)], -1).sum(-1)
        with exact(x):
            energy = _energy(prior, x, iteration, axes)
        return self.weight(iteration) * energy.reshape(*x.shape[: -(ndim or self.ndim or 2)], -1).sum(-1)

    def gradient(self, x: Array, iteration: int = -1, ndim: int | None = None, guide: GivenGuide = None) -> Tensor:
        """The weighted energy's gradient, with the shape of ``x``. Arguments as for ``forward``."""
        x = as_tensor("x", x)
        prior = self._guided_by(guide, x, ndim)
        if (found := prior._fused_parts(x, iteration, self._axes(x, ndim), "gradient")) is not None:
            return found[0]
        with exact(x), _allowing_autograd(x) as x:
            return differentiate(lambda x: prior(x, iteration, ndim).sum(), x)

    def curvature(self, x: Array, iteration: int = -1, ndim: int | None = None, guide: GivenGuide = None) -> Tensor:
        """A second derivative near ``x``, weight included, which sets the solvers' steps. Arguments as for ``forward``.

        It broadcasts against ``x``. A prior of your own that does not override this gets an estimate from four
        gradients: one number for each image, and not an upper bound.
        """
        x = as_tensor("x", x)
        prior = self._guided_by(guide, x, ndim)
        if (found := prior._fused_parts(x, iteration, self._axes(x, ndim), "curvature")) is not None:
            return found[0]
        with exact(x), _allowing_autograd(x) as x:
            return self.weight(iteration) * prior._curvature(x, iteration, self._axes(x, ndim))

    def gradient_and_curvature(self, x: Tensor, iteration: int, ndim: int) -> tuple[Tensor, Tensor]:
        """``gradient`` and ``curvature``, as most solvers ask in each step. Override it if the two share their work."""
        if (found := self._fused_parts(x, iteration, self._axes(x, ndim), "gradient", "curvature")) is not None:
            return found[0], found[1]
        return self.gradient(x, iteration, ndim), self.curvature(x, iteration, ndim)

    def prox(self, x: Tensor, step: Tensor, iteration: int, ndim: int) -> Tensor:
        """The image ``z`` that minimises ``step * energy(z) + ‖z - x‖² / 2``. Define it if that has a closed form.

        ``step`` includes the weight, and broadcasts against ``x`` with one value for each image.
        """
        raise NotImplementedError(f"{type(self).__name__} has no proximal map in closed form")

    def _splitting(self, x: Tensor, iteration: int, ndim: int) -> Splitting:
        if type(self).prox is Prior.prox:
            return Smooth(self, iteration, ndim)
        weight, axes = self.weight(iteration), self._axes(x, ndim)
        return Proximal(lambda x, step: self.prox(x, weight * step, iteration, axes))

    def _has_kinks(self) -> bool:
        """Whether steps along its gradient would never settle."""
        return False

    def takes_guide(self) -> bool:
        """Whether it wants the solver's guide. By default, if ``energy`` has an argument ``guide``."""
        return self._energy_takes_guide

    def _fused(self, x: Tensor, iteration: int, ndim: int, parts: tuple[str, ...]) -> Sequence[Tensor] | None:
        """Any of the weighted ``"energy"``, ``"gradient"`` and ``"curvature"`` from one kernel, or None."""
        return None

    def _fused_parts(self, x: Tensor, iteration: int, ndim: int, *parts: str) -> Sequence[Tensor] | None:
        """A subclass that changes a formula gets what its own formula gives."""
        if torch.compiler.is_compiling() or ndim > 3 or not _keeps_formulas(type(self)):
            return None
        hooks = self._forward_hooks, self._forward_pre_hooks, self._backward_hooks, self._backward_pre_hooks
        if any(hooks) or any(name in vars(self) for name in _FORMULAS):
            return None
        return self._fused(x, iteration, ndim, parts)

    def _guided_by(self, given: GivenGuide, x: Tensor, ndim: int | None) -> Self:
        """This prior with a guide that was passed by hand."""
        guide = check_guide(given, x.shape[-self._axes(x, ndim) :], x)
        for image in images_of(guide):
            if image.ndim > x.ndim or any(a not in (1, b) for a, b in zip(image.shape[::-1], x.shape[::-1])):
                raise ValueError(f"guide must broadcast to the shape of x, {tuple(x.shape)}, got {tuple(image.shape)}")
        return with_guide(self, guide)

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        """One number for each image: the Hessian's norm, by a few power steps on differences of the gradient."""

        def slope(x: Tensor) -> Tensor:
            if not self.has_energy:
                return safe_divide(self.gradient(x, iteration, ndim), self.weight(iteration) * x.real.new_ones(()))
            return differentiate(lambda x: _energy(self, x, iteration, ndim).sum(), x)

        def size(t: Tensor) -> Tensor:
            return root(square(t).mean(last(ndim), keepdim=True))

        draw = _graph_probe if torch.compiler.is_compiling() else _kept_probe if _checks.is_concrete(x) else _probe
        probe = draw(tuple(map(operator.index, x.shape[-ndim:])), x.dtype, x.device)
        reach = _PROBE_LENGTH * torch.where(size(x) > 0, size(x), 1)
        here = slope(x)
        for _ in range(_POWER_STEPS):
            probe = (slope(x + reach * safe_divide(probe, size(probe))) - here) / reach
        return _SAFETY * size(probe)

    def _axes(self, x: Tensor, ndim: int | None) -> int:
        """How many axes the energy spans. A 2D prior treats a volume slice by slice."""
        ndim = ndim or self.ndim or 2
        if x.ndim < max(ndim, self.ndim or 0) or ndim < (self.ndim or 0):
            raise ValueError(
                f"this {type(self).__name__} prior needs {self.ndim or ndim}D images, got {min(ndim, x.ndim)}D ones "
                f"(shape {tuple(x.shape)}); check the prior's neighbors and the operator's domain_shape"
            )
        return self.ndim or ndim


def _probe(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(device, dtype) - 0.5


_kept_probe = functools.lru_cache(1)(_probe)  # an upload in each step would stall a GPU


@constant
def _graph_probe(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """The same tensor in each step, since a graph cannot hold two constants from one function."""
    return _kept_probe(shape, dtype, device)


def _energy(prior: Prior, x: Tensor, iteration: int, ndim: int) -> Tensor:
    """``prior.energy``, with the guide if it takes one."""
    if not prior._energy_takes_guide:
        return prior.energy(x, iteration, ndim)
    energy: Any = prior.energy
    if (guide := _guide_of(prior)) is not None:
        return energy(x, iteration, ndim, guide=guide)
    if inspect.signature(energy).parameters["guide"].default is inspect.Parameter.empty:
        raise ValueError(f"{type(prior).__name__} needs a guide; pass guide= to the solver")
    return energy(x, iteration, ndim)


def splitting_of(prior: Prior, x: Tensor, iteration: int, ndim: int) -> Splitting:
    """A subclass that changes a formula is split by its own formulas."""
    split = type(prior)._splitting if _keeps_formulas(type(prior)) else Prior._splitting
    return split(prior, x, iteration, ndim)


def has_kinks(prior: Prior) -> bool:
    return any(part._has_kinks() for part in prior.modules() if isinstance(part, Prior))


def _keeps_formulas(kind: type[Prior]) -> bool:
    outside = (base for base in kind.__mro__ if not base.__module__.startswith(("diffrecon.", "torch.")))
    return not any(name in vars(base) for base in outside for name in _FORMULAS)
