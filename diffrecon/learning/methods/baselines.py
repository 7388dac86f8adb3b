"""The learned methods that papers compare with."""

import functools
import math
from typing import Unpack

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._settings import Real
from diffrecon._tensors import root, safe_divide, square
from diffrecon.learning.networks.convolutional import UNet, channels_last, check_guides, layers
from diffrecon.priors import Guided, Network, NetworkUser, denoised, guide_channels, guides_of, set_network
from diffrecon.solvers import FBP, IterativeSolver, LoopOptions, Problem, check_binned, check_whole


class FBPUNet(NetworkUser, FBP):
    """FBP, then a network that removes its streaks. Untrained, it is ``FBP(extend=False)``.

    Jin, McCann, Froustey and Unser, IEEE Trans. Image Process. 26, 4509 (2017).

    Args:
        network: On ``(samples, 1 + guides, *image)``. By default ``UNet(16, 4)``.
        filter, cutoff: As for ``FBP``.
        sigma, normalize, complex: What the network sees, as for ``dr.priors.Energy``.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> dr.learning.FBPUNet()(A(torch.ones(16, 16)), A).shape
        torch.Size([16, 16])
    """

    def __init__(
        self,
        network: Network | None = None,
        filter: str = "hann",
        cutoff: Real = 1.0,
        sigma: Real | None = None,
        normalize: str | None = "mean",
        complex: str | None = "apart",
    ) -> None:
        super().__init__(filter, cutoff, extend=False)
        set_network(self, UNet(16, 4) if network is None else network, sigma, normalize, complex)

    def solve(self, problem: Problem) -> Tensor:
        return denoised(self, super().solve(problem), -1, problem.ndim)


def _original_layers(ndim: int, *widths: int) -> nn.Sequential:
    """Adler and Öktem's block: Xavier's first weights, and rectifiers with a learned slope for each channel."""
    block = layers(ndim, *widths, final=True)
    for k, layer in enumerate(block):
        if isinstance(layer, nn.SiLU):
            block[k] = nn.PReLU(widths[k // 2 + 1], init=0.0)
        else:
            nn.init.xavier_uniform_(layer.get_parameter("weight"))
    return block


class LearnedPrimalDual(Guided, IterativeSolver):
    """Networks in the data and in the image take turns, joined by ``A`` and ``Aᴴ``.

    Adler and Öktem, IEEE Trans. Med. Imaging 37, 1322 (2018). Here they add to a gradient step of length ``1 / ‖A‖²``,
    so untrained it is Landweber's method. Both networks see values in units of the data's own level.

    Args:
        iterations: How many pairs of networks.
        width: Channels of the hidden layers.
        memory: Channels that pass from one iteration to the next, in each domain.
        ndim: How many axes the convolutions span, in the image and in the data.
        guides: How many guides the networks in the image see.
        original: Build the authors' network exactly: PReLU, their first weights, ``A`` and ``y`` divided by ``‖A‖``,
            no gradient step and no other scaling. It then serves only data in the units that it was trained on.
        options: As for ``IterativeSolver``.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> dr.learning.LearnedPrimalDual(iterations=2)(torch.ones(30, 23), A).shape
        torch.Size([16, 16])
    """

    guides = 0

    def __init__(
        self,
        iterations: int = 10,
        width: int = 32,
        memory: int = 5,
        ndim: int = 2,
        guides: int = 0,
        *,
        original: bool = False,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(_checks.integer("iterations", iterations, 1, 256), **options)
        self.width, self.memory = _checks.integer("width", width, 1, 512), _checks.integer("memory", memory, 2, 512)
        self.ndim = _checks.integer("ndim", ndim, 1, 3)
        self.guides = check_guides(guides)
        self.original = bool(original)
        block = _original_layers if original else functools.partial(layers, final=True)
        self.dual = nn.ModuleList(block(ndim, memory + 2, width, width, memory) for _ in range(iterations))
        self.primal = nn.ModuleList(block(ndim, memory + 1 + guides, width, width, memory) for _ in range(iterations))
        if self.gradient == "implicit":
            raise ValueError("gradient='implicit' needs the same step at every iteration; use gradient='checkpoint'")

    def takes_guide(self) -> bool:
        return self.guides > 0

    def takes_weights(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        check_binned("LearnedPrimalDual", problem)
        check_whole("LearnedPrimalDual", problem)
        if (axes := min(problem.ndim, problem.data_ndim)) < self.ndim:
            raise ValueError(f"this LearnedPrimalDual convolves in {self.ndim}D, got {axes}D images or data; use CGLS")

    def start(self, x: Tensor, problem: Problem) -> tuple[Tensor, ...]:
        dual = x.new_zeros(*x.shape[: -problem.ndim], *problem.A.range_shape)
        return (x,) * self.memory + (dual,) * self.memory

    def step(self, state: tuple[Tensor, ...], problem: Problem) -> tuple[Tensor, ...]:
        problem = problem.whitened
        if self.original:
            return self._original_step(state[: self.memory], state[self.memory :], problem)
        A, primal, dual = problem.A, state[: self.memory], state[self.memory :]
        stiffness = problem.per_image(problem.norm**2)
        size = root(problem.data_sum(square(problem.net)))
        data_level = size / math.prod(A.range_shape) ** 0.5
        image_level = safe_divide(size, problem.norm) / math.prod(A.domain_shape) ** 0.5
        residual = problem.expected(primal[1]) - problem.y
        dual = self._update(self.dual[problem.iteration], dual, [residual, problem.net], problem.per_data(data_level))
        slope = safe_divide(A.H(dual[0] + residual), stiffness)
        unit = problem.per_image(image_level)
        guides = [unit * guide for guide in guide_channels(guides_of(self), self.guides, slope, problem.ndim, "mean")]
        primal = self._update(self.primal[problem.iteration], primal, [slope, *guides], unit)
        return *(part - slope for part in primal), *dual

    def _original_step(
        self, primal: tuple[Tensor, ...], dual: tuple[Tensor, ...], problem: Problem
    ) -> tuple[Tensor, ...]:
        one = torch.ones_like(problem.norm)
        seen = [safe_divide(data, problem.per_data(problem.norm)) for data in (problem.A(primal[1]), problem.net)]
        dual = self._update(self.dual[problem.iteration], dual, seen, problem.per_data(one))
        back = safe_divide(problem.A.H(dual[0]), problem.per_image(problem.norm))
        guides = guide_channels(guides_of(self), self.guides, back, problem.ndim, None)
        return *self._update(self.primal[problem.iteration], primal, [back, *guides], problem.per_image(one)), *dual

    def _update(
        self, network: nn.Module, memory: tuple[Tensor, ...], news: list[Tensor], level: Tensor
    ) -> tuple[Tensor, ...]:
        inputs = torch.stack([safe_divide(t, level) for t in torch.broadcast_tensors(*memory, *news)], -self.ndim - 1)
        parts = torch.stack([inputs.real, inputs.imag]) if inputs.is_complex() else inputs
        flat = channels_last(parts.reshape(-1, *parts.shape[-self.ndim - 1 :])).to(next(network.parameters()).dtype)
        change = network(flat).to(parts.dtype).reshape(*parts.shape[: -self.ndim - 1], -1, *parts.shape[-self.ndim :])
        change = torch.complex(*change) if inputs.is_complex() else change
        return tuple(old + level * new for old, new in zip(memory, change.unbind(-self.ndim - 1)))
