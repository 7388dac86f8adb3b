"""Model-based deep learning."""

from typing import Unpack

from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Learned, Real, Setting
from diffrecon.priors import Network, NetworkUser, denoised, set_network
from diffrecon.solvers import IterativeSolver, LoopOptions, Problem, check_binned, damped_least_squares, squared_gain


class MoDL(NetworkUser, IterativeSolver):
    """``x ← argmin ‖Ax - y‖² + λ ‖x - D(x_old)‖²``: a denoiser, then conjugate gradients toward the data.

    Aggarwal, Mani and Jacob, IEEE Trans. Med. Imaging 38, 394 (2019). It starts from the same step with ``D = 0``.

    Args:
        network: The denoiser ``D``, which all iterations share, or a list of one for each.
        iterations: How often to denoise.
        weight: ``λ``, as a fraction of the operator's gain ``‖AAᴴy‖² / ‖Aᴴy‖²``, which is about one in MRI. It is
            learned unless a number is given.
        steps: How many steps of conjugate gradients each iteration takes.
        sigma, normalize, complex: What the network sees, as for ``dr.priors.Energy``. By default a network with two
            output channels gets a complex image as two.
        options: As for ``IterativeSolver``.

    Example:
        >>> A = dr.MRI(dr.Grid((16, 16)), mask=torch.rand(16) > 0.5)
        >>> dr.learning.MoDL(dr.learning.ConvNet(channels=2), iterations=3)(A(torch.ones(16, 16)), A).shape
        torch.Size([16, 16])
    """

    def __init__(
        self,
        network: Network,
        iterations: int,
        weight: Real = Learned(0.05),  # noqa: B008  # Learned holds no state
        steps: int = 10,
        sigma: Real | None = None,
        normalize: str | None = "mean",
        complex: str | None = None,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        set_network(self, network, sigma, normalize, complex)
        self.weight, self.steps = Setting("weight", weight), _checks.integer("steps", steps)

    def takes_weights(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        check_binned("MoDL", problem)

    def initial(self, problem: Problem) -> Tensor:
        return self._toward_data(problem.y.new_zeros(*problem.batch_shape, *problem.A.domain_shape), problem)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        return self._toward_data(denoised(self, x, problem.iteration, problem.ndim), problem)

    def _toward_data(self, x: Tensor, problem: Problem) -> Tensor:
        problem = problem.whitened
        # One projector pair estimates the gain, since each batch may bring another operator.
        gain = problem.once("gain", lambda: squared_gain(problem.A.H(problem.net), problem))
        damping = self.weight(problem.iteration) * gain
        return x + damped_least_squares(problem.y - problem.expected(x), damping, self.steps, problem)
