"""The call that all losses without a truth share."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, Seed, generator
from diffrecon.operators import LinearOperator
from diffrecon.priors import GivenGuide
from diffrecon.solvers import Problem, Solver, TransmissionML, check_binned, check_whole, pose, weighing


class SelfSupervised:
    """A loss that judges a solver by the data alone. Subclass it with ``measure``.

    Pass one to ``train`` as its ``loss``, or call it in a loop of your own.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> y = torch.poisson(A(torch.ones(3, 16, 16)))
        >>> dr.learning.SURE()(dr.MLEM(5), y, A, seed=0).shape
        torch.Size([3])
    """

    def __call__(
        self,
        solver: Solver,
        y: Array,
        A: LinearOperator,
        background: Array | float | None = None,
        guide: GivenGuide = None,
        weights: Array | float | None = None,
        seed: Seed = None,
    ) -> Tensor:
        """One loss for each sample. Lower is better, and gradients reach the solver.

        Args:
            solver: The method to judge.
            y, A, background, guide: As for a solver's call.
            weights: The data's inverse variances. They also go to the solver, if it takes them.
            seed: For the loss's random draws: an integer or a ``torch.Generator``. By default, torch's global one.
        """
        problem = pose(y, A, background, guide, weights)
        return self.measure(solver, problem, generator(seed, problem.y.device)).to(problem.y.real.dtype)

    def measure(self, solver: Solver, problem: Problem, random: torch.Generator | None) -> Tensor:
        """Each sample's loss. Random numbers should come from ``random``."""
        raise NotImplementedError(f"{type(self).__name__} must define measure(solver, problem, random)")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"


def weights_for(solver: Solver, weights: Tensor | None, y: Tensor) -> Tensor | None:
    """Those that the solver gets. If it takes none they serve the loss alone, which cannot hide a bad datum from it."""
    if weights is None or not isinstance(solver, Solver) or solver.takes_weights():
        return weights
    if _checks.checkable(weights) and ((weights == 0) & (y != 0) if y.is_complex() else weights == 0).any():
        raise ValueError(
            f"some weights are zero, but {type(solver).__name__} cannot leave data out; fill those in and give them a "
            "small weight, or use a solver that takes weights"
        )
    return None


def solved(solver: Solver, problem: Problem, y: Tensor | None = None) -> Tensor:
    """The solver's image of the problem's data, or of others in their place."""
    guide = {} if problem.guide is None else {"guide": problem.guide}
    weights = weighing(weights_for(solver, problem.weights, problem.y))
    return solver(problem.y if y is None else y, problem.A, background=problem.background, **guide, **weights)


def check_linear(loss: SelfSupervised, solver: Solver, problem: Problem) -> None:
    """For the losses that compare ``A(x)`` with the data, bin by bin."""
    name = f"the loss {type(loss).__name__}"
    check_binned(name, problem)
    check_whole(name, problem)
    if isinstance(solver, torch.nn.Module) and any(isinstance(part, TransmissionML) for part in solver.modules()):
        raise ValueError(f"{name} needs line integrals, and TransmissionML takes counts; use loss='held-out'")


def drawn(random: torch.Generator | None) -> float:
    """From zero to one, for a choice that the host makes. Without a seed, it need not wait for the device."""
    return float(torch.rand((), generator=random, device="cpu" if random is None else random.device))
