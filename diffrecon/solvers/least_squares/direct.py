"""Linear estimators for any operator."""

import math

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Field, Real
from diffrecon._tensors import Array, exact, exact_place, match, precise, pseudo_inverse, safe_divide
from diffrecon.operators import LinearOperator, remembered, run_task, task
from diffrecon.solvers.algebraic.sweep import dense_blocks
from diffrecon.solvers.core.base import Solver
from diffrecon.solvers.core.problem import Problem, check_binned, check_whole, scaled_rows
from diffrecon.solvers.least_squares.cgls import CGLS, squared_gain
from diffrecon.solvers.least_squares.colored import Colored

_LARGEST = 1e12  # multiply-adds of a decomposition that takes minutes


class BackProjection(Solver):
    """``Aᴴy`` without a filter, times the one number that fits the data best.

    In CT this is the image blurred by ``1 / r``, and in MRI the zero-filled image.

    Example:
        >>> dr.BackProjection()(torch.tensor([2.0, 6.0]), dr.MatrixOperator(2 * torch.eye(2)))
        tensor([1., 3.])
    """

    def takes_weights(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        check_binned("BackProjection", problem)

    def solve(self, problem: Problem) -> Tensor:
        problem = problem.whitened
        x = problem.A.H(problem.net)
        return safe_divide(x, problem.per_image(squared_gain(x, problem)))


class LeastSquares(Solver):
    """``x = A⁺y``: the least-squares solution of smallest norm, from a singular value decomposition.

    It holds the dense matrix, so it suits images of up to about 64². The operator keeps the inverse for later calls.

    Args:
        cutoff: Singular values below this fraction of the largest count as zero. By default, those lost in rounding.

    Example:
        >>> dr.LeastSquares()(torch.tensor([4.0]), dr.MatrixOperator(torch.tensor([[1.0, 1.0]])))
        tensor([2., 2.])
    """

    def __init__(self, cutoff: float | None = None) -> None:
        super().__init__()
        self.cutoff = None if cutoff is None else _checks.number("cutoff", cutoff, 0, 1, closed=True)

    def takes_weights(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        check_binned("LeastSquares", problem)
        check_whole("LeastSquares", problem)
        rows, pixels = math.prod(problem.A.range_shape), math.prod(problem.A.domain_shape)
        what, advice = f"the dense {rows:,} × {pixels:,} matrix", "CGLS converges to the same image"
        if not torch.compiler.is_compiling():  # which cannot ask the system
            _checks.fits_memory(what, 40 * rows * pixels, advice)
        if rows * pixels * min(rows, pixels) > _LARGEST:
            raise ValueError(f"LeastSquares would take too long on {what}; {advice}")

    def solve(self, problem: Problem) -> Tensor:
        problem = problem.whitened
        A, y = problem.A, problem.net.flatten(-problem.data_ndim)
        cutoff = torch.finfo(y.dtype).eps * 100 if self.cutoff is None else self.cutoff
        return run_task("_least_squares", A, [y], (cutoff,), (*problem.batch_shape, *A.domain_shape), y.dtype)


def _across_cutoff(matrix: Tensor, cutoff: float) -> Tensor:
    """Zero, with what torch's derivative of the pseudo-inverse lacks: it takes the values that are cut for zeros."""
    U, sizes, Vh = torch.linalg.svd(matrix.detach(), full_matrices=False)
    a, b, limit = sizes[..., :, None], sizes[..., None, :], cutoff * sizes[..., :1, None]
    high, low = a.maximum(b), a.minimum(b)
    ratio = safe_divide(low, high) * ((high > limit) & (low <= limit))
    change = U.mH @ (matrix - matrix.detach()) @ Vh.mH
    return Vh.mH @ (safe_divide(ratio, high**2 * (1 - ratio**2)) * (change + ratio * change.mH)) @ U.mH


@task
def _least_squares(A: LinearOperator, y: Tensor, cutoff: float) -> Tensor:
    def invert() -> Tensor:
        every = torch.arange(y.shape[-1], device="cpu")
        matrix = torch.cat([rows for _, rows in dense_blocks(A, every, precise(y))], -2)
        inverse = pseudo_inverse(matrix, cutoff)
        if not matrix.requires_grad:
            return inverse
        return inverse + match(_across_cutoff(precise(matrix.to(exact_place(matrix.device))), cutoff), inverse)

    inverse = remembered(A, ("inverse", cutoff), y, invert)
    with exact(y):
        x = (y.to(inverse.dtype)[..., None, :] @ inverse.mT)[..., 0, :]
    return match(x, y).unflatten(-1, A.domain_shape)


class MinimumVariance(Solver):
    """``x = m + C Aᴴ (A C Aᴴ + N)⁻¹ (y - A m)``: the linear estimate of least mean squared error.

    The image has mean ``m`` and covariance ``C``, and the noise has covariance ``N``. Wood and Morf, IEEE Trans.
    Biomed. Eng. 28, 56 (1981). No matrix is formed: conjugate gradients solve the whitened system.

    Args:
        image_sigma: The image's standard deviation, as a number or one for each pixel. For correlated pixels, an
            operator ``S`` with ``C = S Sᴴ``, such as a multiple of ``dr.GaussianBlur``.
        noise_sigma: The noise's standard deviation, as a number or one for each datum. A call's weights divide its
            square.
        mean: A number or an image.
        iterations: Steps of conjugate gradients.

    Example:
        >>> dr.MinimumVariance(1.0, 1.0, mean=1.0)(torch.tensor([3.0, 5.0]), dr.MatrixOperator(torch.eye(2)))
        tensor([2., 3.])
    """

    def __init__(
        self,
        image_sigma: Real | Array | LinearOperator,
        noise_sigma: Real | Array,
        mean: Real | Array = 0.0,
        iterations: int = 100,
    ) -> None:
        super().__init__()
        self.image_sigma = (
            image_sigma if isinstance(image_sigma, LinearOperator) else Field("image_sigma", image_sigma, closed=True)
        )
        self.noise_sigma, self.mean = Field("noise_sigma", noise_sigma), Field("mean", mean, -math.inf)
        self.iterations = _checks.integer("iterations", iterations)

    def takes_weights(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        check_binned("MinimumVariance", problem)

    def solve(self, problem: Problem) -> Tensor:
        problem = problem.whitened
        A, y, factor = problem.A, problem.y, self.image_sigma
        mean = self.mean(y, A.domain_shape) * y.new_ones(A.domain_shape)
        weights = 1 / self.noise_sigma(y, A.range_shape)
        weights = weights if weights.ndim else problem._processes.share(weights)
        colored = Colored(A, factor(y, A.domain_shape) if isinstance(factor, Field) else factor)
        residual = weights * (y - problem.expected(mean))
        white = CGLS(self.iterations, damping=1.0)(residual, scaled_rows(weights, colored))
        return mean + colored.color(white)
