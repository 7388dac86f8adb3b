"""The call that all solvers share."""

from collections import deque
from collections.abc import Iterator

from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, match
from diffrecon.operators import LinearOperator
from diffrecon.solvers._problem import Problem, check_broadcast, pose


class Solver(nn.Module):
    """A reconstruction method, called as ``solver(y, A)``. Subclass it with ``solve`` for a direct method.

    Example:
        >>> class Transpose(dr.Solver):
        ...     def solve(self, problem):
        ...         return problem.A.H(problem.net)
        >>> Transpose()(torch.ones(2), dr.MatrixOperator(2 * torch.eye(2)))
        tensor([2., 2.])
    """

    _positive = False  # whether it multiplies the image, which must then not be negative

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
            start = start.to(problem.y.dtype) if problem.y.is_complex() else start
            _checks.trailing_shape("init", start, A.domain_shape)
            check_broadcast("init's batch", start.shape[: -problem.ndim], problem.batch_shape)
            _checks.finite("init", start)
            if any(getattr(part, "_positive", False) for part in self.modules()):
                _checks.non_negative(
                    "init", start, "pass init.clamp(min=...) with a small positive floor, as zeros stay zero"
                )
        return self._run(problem, start)

    def check(self, problem: Problem) -> None:
        """Raise ValueError if the method does not suit the problem."""

    def solve(self, problem: Problem) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define solve(problem)")

    def _run(self, problem: Problem, init: Tensor | None) -> Iterator[Tensor]:
        yield self.solve(problem)

    def extra_repr(self) -> str:
        plain = {k: v for k, v in vars(self).items() if isinstance(v, (int, float, str)) and not k.startswith("_")}
        return ", ".join(f"{k}={v!r}" for k, v in plain.items() if k not in ("training", "progress"))
