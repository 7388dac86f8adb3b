"""A solver and a denoiser in turn."""

from typing import Unpack

from torch import Tensor

from diffrecon._settings import Real
from diffrecon.priors import Network, NetworkUser, denoised, set_network
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions, check_wrapped, run_wrapped
from diffrecon.solvers.core.problem import Problem


class PlugAndPlay(NetworkUser, IterativeSolver):
    """``x ← D(solver(y, A, init=x))``: a few steps toward the data, then any denoiser.

    Venkatakrishnan, Bouman and Wohlberg, IEEE GlobalSIP, 945 (2013). Around ``SIRT(1)`` it is a proximal gradient
    method, and around ``OSEM`` the image stays positive and keeps its counts.

    Args:
        solver: An iterative solver, which runs in each of these until its own ``iterations`` or ``stop`` end it.
        network: The denoiser: an ``nn.Module`` on ``(samples, 1 + guides, *image)``, or a list of one for each
            iteration. Its input is scaled, and its output is scaled back.
        iterations: How often to denoise.
        sigma, normalize, complex: What the network sees, as for ``dr.priors.Energy``.
        options: As for ``IterativeSolver``.

    Example:
        >>> solver = dr.PlugAndPlay(dr.CGLS(3), dr.learning.UNet(), iterations=5)
    """

    def __init__(
        self,
        solver: IterativeSolver,
        network: Network,
        iterations: int,
        sigma: Real | None = None,
        normalize: str | None = "mean",
        complex: str | None = "apart",
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        self.solver = check_wrapped("PlugAndPlay", solver, "CGLS")
        set_network(self, network, sigma, normalize, complex)

    def takes_weights(self) -> bool:
        return self.solver.takes_weights()

    def check(self, problem: Problem) -> None:
        self.solver.check(problem)
        if self.solver.stop is not None:
            self.solver.stop.check(problem)

    def initial(self, problem: Problem) -> Tensor:
        return self.solver.initial(problem)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        x = run_wrapped(self.solver, x, problem)
        return self._admit(denoised(self, x, problem.iteration, problem.ndim), x, problem)

    def _admit(self, x: Tensor, plain: Tensor, problem: Problem) -> Tensor:
        return self.solver._admit(x, plain, problem)
