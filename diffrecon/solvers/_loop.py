"""The call that all solvers share, and the one iteration loop."""

from collections import deque
from collections.abc import Iterator
from typing import Any, TypedDict

import torch
from torch import Tensor, nn
from tqdm import tqdm

from diffrecon import _checks
from diffrecon._settings import Setting
from diffrecon._tensors import Array, as_tensor, match
from diffrecon.operators import LinearOperator
from diffrecon.solvers._problem import Problem, check_broadcast, pose

State = Any  # the image, or a tuple of tensors that begins with it


class LoopOptions(TypedDict, total=False):
    progress: bool


def image_of(state: State) -> Tensor:
    return state if isinstance(state, Tensor) else state[0]


class Solver(nn.Module):
    """A reconstruction method, called as ``solver(y, A)``. Subclass it with ``solve`` for a direct method.

    Example:
        >>> class Transpose(dr.Solver):
        ...     def solve(self, problem):
        ...         return problem.A.H(problem.net)
        >>> Transpose()(torch.ones(2), dr.MatrixOperator(2 * torch.eye(2)))
        tensor([2., 2.])
    """

    def forward(
        self, y: Array, A: LinearOperator, init: Array | None = None, background: Array | float | None = None
    ) -> Tensor:
        """Reconstruct under the model ``y ≈ A(x) + background``.

        Args:
            y: Data, ``(..., *A.range_shape)``.
            A: The operator.
            init: The starting image, for methods that have one.
            background: Known additive data, such as randoms and scatter. It broadcasts against ``y``.

        Returns:
            Images, ``(..., *A.domain_shape)``, on the device and in the precision of ``y``.
        """
        return deque(self.iterate(y, A, init, background), maxlen=1)[0]

    def iterate(
        self, y: Array, A: LinearOperator, init: Array | None = None, background: Array | float | None = None
    ) -> Iterator[Tensor]:
        """Yield the image after each iteration. A direct method yields once."""
        problem = pose(y, A, background)
        self.check(problem)
        start = None
        if init is not None:
            start = match(as_tensor("init", init), problem.y)
            _checks.trailing_shape("init", start, A.domain_shape)
            check_broadcast("init's batch", start.shape[: -problem.ndim], problem.batch_shape)
            _checks.finite("init", start)
        return self._run(problem, start)

    def check(self, problem: Problem) -> None:
        """Raise ValueError if the method does not suit the problem."""

    def solve(self, problem: Problem) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define solve(problem)")

    def _run(self, problem: Problem, init: Tensor | None) -> Iterator[Tensor]:
        yield self.solve(problem)


class IterativeSolver(Solver):
    """A solver that repeats ``step``. Subclass it with that one method.

    Args:
        iterations: How many steps to take.
        progress: Show a progress bar.

    Example:
        >>> class Landweber(dr.IterativeSolver):
        ...     def step(self, x, problem):
        ...         return x + 0.5 * problem.A.H(problem.y - problem.expected(x))
        >>> Landweber(iterations=2)(torch.ones(2), dr.MatrixOperator(torch.eye(2)))
        tensor([0.7500, 0.7500])
    """

    def __init__(self, iterations: int, *, progress: bool = False) -> None:
        super().__init__()
        self.iterations = _checks.integer("iterations", iterations)
        self.progress = progress

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, nn.Module) and not isinstance(value, Solver):
            for module in value.modules():
                if isinstance(module, Setting):
                    module._unroll(self.iterations)
        super().__setattr__(name, value)

    def initial(self, problem: Problem) -> Tensor:
        """The starting image when the caller gives none."""
        return problem.y.new_zeros(problem.A.domain_shape)

    def start(self, x: Tensor, problem: Problem) -> State:
        """The state that ``step`` works on: the image, or a tuple of tensors that begins with it."""
        return x

    def step(self, state: State, problem: Problem, /) -> State:
        """One iteration, without changing its argument."""
        raise NotImplementedError(f"{type(self).__name__} must define step(x, problem)")

    def _run(self, problem: Problem, init: Tensor | None) -> Iterator[Tensor]:
        x = self.initial(problem) if init is None else init
        batch = torch.broadcast_shapes(x.shape[: -problem.ndim], problem.batch_shape)
        state = self.start(x.expand(*batch, *problem.A.domain_shape), problem)
        steps = range(self.iterations)
        for problem.iteration in tqdm(steps, type(self).__name__) if self.progress else steps:
            state = self.step(state, problem)
            yield image_of(state)
        problem._issue_warnings()

    def extra_repr(self) -> str:
        plain = {k: v for k, v in vars(self).items() if isinstance(v, (int, float, str)) and not k.startswith("_")}
        return ", ".join(f"{k}={v!r}" for k, v in plain.items() if k not in ("training", "progress"))
