"""The call that all solvers share."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, match
from diffrecon.operators import LinearOperator, temporal_basis
from diffrecon.priors import GivenGuide, check_without_time, with_guide, with_layout
from diffrecon.solvers.core.layout import layout_of
from diffrecon.solvers.core.problem import Problem, pose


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
        self,
        y: Array,
        A: LinearOperator,
        init: Array | None = None,
        background: Array | float | None = None,
        guide: GivenGuide = None,
        weights: Array | float | None = None,
    ) -> Tensor:
        """Reconstruct under the model ``y ≈ A(x) + background``.

        Args:
            y: Data, ``(..., *A.range_shape)``.
            A: The operator.
            init: The starting image. A direct method has none, and refuses it.
            background: Known additive data, such as randoms and scatter. It broadcasts against ``y``.
            guide: A side image ``(..., *A.domain_shape)``, such as MR for PET, or a list of several. It goes to the
                priors and networks that take one. A solver without any gives the same image as without it.
            weights: The data's inverse variances, which broadcast against ``y``. Zero leaves a datum out. A solver
                that does not assume Gaussian noise, or cannot weigh its data, refuses them.

        Returns:
            Images, ``(..., *A.domain_shape)``, on the device and in the precision of ``y``.
        """
        return deque(self.iterate(y, A, init, background, guide=guide, **weighing(weights)), maxlen=1)[0]

    def iterate(
        self,
        y: Array,
        A: LinearOperator,
        init: Array | None = None,
        background: Array | float | None = None,
        guide: GivenGuide = None,
        weights: Array | float | None = None,
    ) -> Iterator[Tensor]:
        """Yield the image after each iteration. A direct method yields once. Arguments as for ``forward``."""
        problem = pose(y, A, background, guide, weights)
        check_weights(self, problem)
        self.check(problem)
        if temporal_basis(A) is not None:
            check_without_time(self)
        start = None if init is None else self._checked_init(init, problem)
        return with_guide(with_layout(self, layout_of(A)), problem.guide)._run(problem, start)

    def _checked_init(self, init: Array, problem: Problem) -> Tensor:
        start = match(as_tensor("init", init), problem.y)
        if problem.y.is_complex():
            start = start.to(problem.y.dtype)
        _checks.trailing_shape("init", start, problem.A.domain_shape)
        _checks.batches({"y": problem.batch_shape, "init": start.shape[: -problem.ndim]})
        _checks.finite("init", start)
        if multiplies(self):
            _checks.non_negative(
                "init", start, "pass init.clamp(min=...) with a small positive floor, as zeros stay zero"
            )
        return start

    def takes_weights(self) -> bool:
        """Whether it uses ``problem.weights``. Return True in a solver of your own that does."""
        return False

    def check(self, problem: Problem) -> None:
        """Raise ValueError if the method does not suit the problem."""

    def solve(self, problem: Problem) -> Tensor:
        """A direct method's images, ``(..., *problem.A.domain_shape)``. Define it in a subclass."""
        raise NotImplementedError(f"{type(self).__name__} must define solve(problem)")

    def _run(self, problem: Problem, init: Tensor | None) -> Iterator[Tensor]:
        if init is not None:
            raise ValueError(f"init has no effect on {type(self).__name__}, which is a direct method; leave it out")
        yield self.solve(problem)

    def extra_repr(self) -> str:
        plain = {k: v for k, v in vars(self).items() if isinstance(v, (int, float, str)) and not k.startswith("_")}
        return ", ".join(f"{k}={v!r}" for k, v in plain.items() if k not in ("training", "progress"))


def weighing(weights: Array | float | None) -> dict[str, Any]:
    """The keyword for a solver's call. One of the user's that takes no weights need not have it."""
    return {} if weights is None else {"weights": weights}


def check_weights(solver: Solver, problem: Problem) -> None:
    if problem.weights is not None and not solver.takes_weights():
        raise ValueError(
            f"{type(solver).__name__} cannot use weights; leave them out, or use a method for Gaussian noise, such as "
            "CGLS or FISTA"
        )


def multiplies(solver: nn.Module) -> bool:
    """Whether it, or a solver inside it, multiplies the image, and so needs values that are not negative."""
    return any(part._positive for part in solver.modules() if isinstance(part, Solver))
