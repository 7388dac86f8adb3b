"""The Muon optimiser (Jordan et al. 2024), for a whole solver.

``torch.optim.Muon`` takes matrices alone, so neither convolutions nor biases, and Lightning steps only one optimiser.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from diffrecon._tensors import exact

_MOMENTUM = 0.95
_QUINTIC, _ROUNDS = (3.4445, -4.7750, 2.0315), 5  # Jordan's iteration, which drives each singular value toward one
# With these a rate means what it does for Adam, and long runs keep their weights small (Liu et al., arXiv:2502.16982).
_STEP_SIZE, _DECAY = 0.2, 0.1
_ADAM_BETAS, _TINY = (0.9, 0.99), 1e-12


def _orthogonalized(matrices: Tensor) -> Tensor:
    """Each matrix with its singular values near one."""
    if matrices.shape[-2] > matrices.shape[-1]:
        return _orthogonalized(matrices.mT).mT
    a, b, c = _QUINTIC
    matrices = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + _TINY)
    for _ in range(_ROUNDS):
        gram = matrices @ matrices.mH
        matrices = a * matrices + (b * gram + c * gram @ gram) @ matrices
    return matrices


class Muon(torch.optim.Optimizer):
    """The weights of convolutions and linear layers decay, and move along their momentum with its singular values
    evened out. All else, such as a bias or a learned image, moves as in Adam.
    """

    def __init__(self, module: nn.Module, learning_rate: float) -> None:
        super().__init__(module.parameters(), {"lr": learning_rate})
        layers = [part for part in module.modules() if isinstance(part, (nn.Linear, nn.modules.conv._ConvNd))]
        self._weights = {parameter for layer in layers for parameter in layer.parameters() if parameter.ndim > 1}

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            alike = defaultdict(list)  # layers of one shape take their steps together
            for parameter in group["params"]:
                if parameter.grad is not None and parameter in self._weights:
                    alike[parameter.shape, parameter.dtype, parameter.device].append(parameter)
                elif parameter.grad is not None:
                    self._adam_step(parameter, parameter.grad, group["lr"])
            for layers in alike.values():
                self._even_step(layers, group["lr"])
        return loss

    def _even_step(self, layers: list[Tensor], rate: float) -> None:
        directions = torch.stack([self._look_ahead(layer).flatten(1) for layer in layers])
        with exact(directions):
            steps = _orthogonalized(directions)
        length = rate * _STEP_SIZE * math.sqrt(max(steps.shape[1:]))
        for layer, step in zip(layers, steps):
            layer.mul_(1 - rate * _DECAY).sub_(step.reshape(layer.shape), alpha=length)

    def _look_ahead(self, layer: Tensor) -> Tensor:
        """Nesterov's momentum."""
        assert layer.grad is not None
        if not (state := self.state[layer]):
            state["mean"] = torch.zeros_like(layer)
        return layer.grad.lerp(state["mean"].lerp_(layer.grad, 1 - _MOMENTUM), _MOMENTUM)

    def _adam_step(self, parameter: Tensor, gradient: Tensor, rate: float) -> None:
        if not (state := self.state[parameter]):
            state.update(step=0, mean=torch.zeros_like(parameter), power=torch.zeros_like(parameter.real))
        state["step"] += 1
        first, second = _ADAM_BETAS
        mean = state["mean"].lerp_(gradient, 1 - first) / (1 - first ** state["step"])
        power = state["power"].lerp_(gradient.abs().square(), 1 - second) / (1 - second ** state["step"])
        parameter.addcdiv_(mean, power.sqrt() + _TINY, value=-rate)
