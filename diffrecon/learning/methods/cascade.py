"""Steps of a classical solver, and networks that remember."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Unpack

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._tensors import last, mirrors
from diffrecon.learning.networks.convolutional import check_guides
from diffrecon.learning.networks.folding import check_widths
from diffrecon.learning.networks.guide_net import GuideNet, fitted, in_own_units
from diffrecon.learning.networks.neighbours import check_neighbours
from diffrecon.learning.networks.recurrent import RecurrentNet
from diffrecon.priors import Guided, guide_channels, guides_of, level
from diffrecon.solvers import (
    JUMP_FLOOR,
    IterativeSolver,
    LoopOptions,
    Problem,
    Solver,
    check_wrapped,
    multiplies,
    run_wrapped,
)

# A network works with values of about one. In units of the image's level, the change that the data ask for is about an
# eighth, and the correction that is needed about a quarter.
_CHANGE, _CORRECTION = 1 / 8, 1 / 4
_SLOPE = 4.0  # gives the logistic function a slope of one in its middle

Chain = tuple[Tensor, ...]  # an image, and then the memory that came with it


class Cascade(Guided, IterativeSolver):
    """Each stage takes a solver's steps toward the data, and then a small network corrects the image.

    The network sees the image, the change that the data just asked for, the guides, and a memory that the earlier
    stages wrote, as in a recurrent inference machine (Putzky and Welling, arXiv:1706.04008). It works at half the
    resolution and below, so it trains fast. Untrained and without ``ceiling``, a cascade is its solver.

    Args:
        solver: Such as ``Landweber(1, filter="hamming")`` for CT, ``OSEM(1, 4)`` for counts, or ``CGLS(2)``. Each
            stage gets a copy, and so its own ``Learned`` settings.
        iterations: How many stages.
        widths: The network's channels at a half of the resolution, at a quarter, and so on. More levels see further.
        blocks: Pairs of convolutions at each level.
        shared: How many stages in a row use the same network.
        first: The solver that makes the first image, such as ``FBP()``; a call's ``init`` goes to it. By default
            another copy of ``solver``.
        guides: How many guides the network sees. Their scale does not matter, but their zero does. Each also becomes a
            learned map, which the network sees fitted to the image by a smooth gain.
        optional_guide: Let a call leave out the guides, which then count as zeros. Train it on some such samples.
        ceiling: For objects of one material, its value. Images then lie between zero and this. Otherwise the network
            sees them in units of the first image's mean magnitude, and any scale of the data will do.
        mirror: In eval mode, average over the runs in which the network sees each mirror image. In 2D that is four
            times the work. It helps if mirrored scans are as likely as the originals.
        ndim: How many axes the convolutions span. A 2D network takes a volume slice by slice.
        neighbours: In a volume, each 2D network also sees this many slices on either side. Untrained, they add
            nothing, so such a cascade can start from the weights of one that was trained on slices.
        options: As for ``IterativeSolver``.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> dr.learning.Cascade(dr.Landweber(1, filter="hamming"), iterations=3)(torch.ones(30, 23), A).shape
        torch.Size([16, 16])
    """

    solvers: nn.ModuleList
    neighbours = 0
    _restarts = False  # its stages are trained to follow one another

    def __init__(
        self,
        solver: IterativeSolver,
        iterations: int,
        widths: Sequence[int] = (32,),
        blocks: int = 1,
        shared: int = 1,
        first: Solver | None = None,
        guides: int = 0,
        optional_guide: bool = False,
        ceiling: float | None = None,
        mirror: bool = False,
        ndim: int = 2,
        neighbours: int = 0,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(_checks.integer("iterations", iterations, 1, 256), **options)
        if self.gradient == "implicit":
            raise ValueError("gradient='implicit' needs the same step at every iteration; use gradient='checkpoint'")
        if any(getattr(part, "stop", None) is not None for part in (self, solver, first)):
            raise ValueError("a Cascade's stages are trained to run to the end; leave out stop")
        self.widths = check_widths(widths)
        self.blocks, self.shared = _checks.integer("blocks", blocks, 1, 16), _checks.integer("shared", shared)
        self.guides, self.ndim = check_guides(guides), _checks.integer("ndim", ndim, 1, 3)
        self.neighbours = check_neighbours(neighbours, ndim)
        self.ceiling = None if ceiling is None else _checks.positive("ceiling", ceiling)
        self.optional_guide, self.mirror = bool(optional_guide), bool(mirror)
        if optional_guide and not guides:
            raise ValueError("optional_guide has no effect without a guide; pass guides=1 too")

        check_wrapped("Cascade", solver, "OSEM(1, 4)")
        self.first = copy.deepcopy(solver) if first is None else first
        if not isinstance(self.first, Solver):
            raise TypeError(f"first must be a solver, such as FBP(), got {type(first).__name__}")
        # An assignment would give the copies' settings a value for each stage, and they count their own iterations.
        self.add_module("solvers", nn.ModuleList(copy.deepcopy(solver) for _ in range(iterations)))
        count, inputs = math.ceil(iterations / shared), 2 + 3 * guides
        self.networks = nn.ModuleList(RecurrentNet(inputs, self.widths, blocks, ndim, neighbours) for _ in range(count))
        self.guide_network = GuideNet(guides, ndim, neighbours) if guides else None

    @property
    def solver(self) -> IterativeSolver:
        """The first stage's copy."""
        return self._solver_of(0)

    def _solver_of(self, stage: int) -> IterativeSolver:
        return self.solvers[stage]  # type: ignore[return-value]

    def takes_guide(self) -> bool:
        return self.guides > 0

    def takes_weights(self) -> bool:
        return self.first.takes_weights() and self.solver.takes_weights()

    def check(self, problem: Problem) -> None:
        self.first.check(problem)
        self.solver.check(problem)
        if problem.ndim < self.ndim:
            raise ValueError(f"this Cascade convolves in {self.ndim}D, got {problem.ndim}D images; lower its ndim")
        if self.neighbours and problem.ndim < 3:
            raise ValueError("this Cascade sees neighbouring slices, so it needs volumes, got 2D images")
        if self.ceiling is not None and problem.y.is_complex():
            raise ValueError("ceiling needs real data, got complex ones; pass ceiling=None")
        if self.iterations != len(self.solvers):
            raise ValueError(
                f"this Cascade has {len(self.solvers)} stages, got iterations={self.iterations}; iterate() gives the "
                "image after each"
            )

    def _run(self, problem: Problem, init: Tensor | None) -> Iterator[Tensor]:
        if init is not None and not isinstance(self.first, IterativeSolver):
            raise ValueError(
                f"init has no effect on a Cascade that starts with {type(self.first).__name__}; leave it out"
            )
        return super()._run(problem, init)

    def initial(self, problem: Problem) -> Tensor:
        return self.first.initial(problem) if isinstance(self.first, IterativeSolver) else super().initial(problem)

    def start(self, x: Tensor, problem: Problem) -> tuple[Tensor, ...]:
        """The mean image, its unit, and a chain for each mirror image. The chains have no memory yet."""
        if isinstance(self.first, IterativeSolver):
            x = run_wrapped(self.first, x, problem)
        else:
            x = self.first.solve(problem).expand(x.shape)
        unit = x.abs().mean(last(problem.ndim), keepdim=True)
        if multiplies(self.solver) and not multiplies(self.first):
            x = torch.maximum(x, JUMP_FLOOR * unit)
        if self.ceiling is not None:
            unit = torch.full_like(unit, self.ceiling)
        return x, unit, *(x for _ in self._mirrors())

    def step(self, state: tuple[Tensor, ...], problem: Problem) -> tuple[Tensor, ...]:
        _, unit, *parts = state
        runs = self._mirrors()
        length = len(parts) // len(runs)
        chains = [tuple(parts[k : k + length]) for k in range(0, len(parts), length)]
        chains = [self._stage(chain, unit, axes, problem) for chain, axes in zip(chains, runs)]
        mean = torch.stack([chain[0] for chain in chains]).mean(0)
        return mean, unit, *itertools.chain(*chains)

    def _mirrors(self) -> list[tuple[int, ...]]:
        """For each run, the axes that are reversed."""
        return mirrors(self.ndim if self.mirror and not self.training else 0)

    def _slices(self, problem: Problem) -> int:
        return problem.A.domain_shape[-3] if self.neighbours else 1

    def _stage(self, chain: Chain, unit: Tensor, mirrored: tuple[int, ...], problem: Problem) -> Chain:
        before, *memory = chain
        x = run_wrapped(self._solver_of(problem.iteration), before, problem)
        divisor = level(unit, problem.ndim)  # one where there are no data
        seen = [x / divisor - 1, (x - before) / (divisor * _CHANGE)]
        for guide, features in self._encoded_guides(x, mirrored, problem):
            seen += [guide, features, (fitted(features, x, self.ndim) - x) / divisor]
        correction, memory = self._consult(torch.stack(seen), memory, mirrored, problem)
        corrected = x + unit * _CORRECTION * correction
        if self.ceiling is not None:
            corrected = self.ceiling * torch.sigmoid(_SLOPE * (corrected / self.ceiling - 0.5))
        elif multiplies(self.solver):
            corrected = torch.maximum(corrected, JUMP_FLOOR * x)
        elif getattr(self.solver, "nonnegative", False):
            corrected = corrected.clamp_min(0)
        return corrected, *memory

    def _encoded_guides(self, x: Tensor, mirrored: tuple[int, ...], problem: Problem) -> list[tuple[Tensor, Tensor]]:
        """Each guide, and what a small network at full resolution makes of it, such as a map of tissues."""
        if (network := self.guide_network) is None:
            return []

        def encode() -> list[tuple[Tensor, Tensor]]:
            if (given := guides_of(self)) is None and self.optional_guide:
                given = x.real.new_zeros(self.guides, *problem.A.domain_shape)
            guides = torch.stack(guide_channels(given, self.guides, x, problem.ndim, None))
            guides = in_own_units(guides, problem.ndim)
            flat = guides.reshape(self.guides, -1, *x.shape[-self.ndim :]).movedim(0, 1).flip(mirrored)
            features = network(flat.to(next(network.parameters()).dtype), self._slices(problem))
            return list(zip(guides, features.flip(mirrored).to(guides).movedim(1, 0).reshape(guides.shape)))

        return problem.once(("guide channels", id(network), mirrored), encode)

    def _consult(
        self, seen: Tensor, memory: list[Tensor], mirrored: tuple[int, ...], problem: Problem
    ) -> tuple[Tensor, list[Tensor]]:
        """Call the stage's network. To it, slices and the parts of a complex image are further samples."""
        network = self.networks[problem.iteration // self.shared]
        batch, shape = seen.shape[1 : -problem.ndim], seen.shape[-self.ndim :]
        apart = -self.ndim - 1 - bool(self.neighbours)  # a volume's slices stay side by side
        parts = torch.stack([seen.real, seen.imag], apart) if seen.is_complex() else seen
        images = parts.reshape(len(seen), -1, *shape).to(next(network.parameters()).dtype)
        flat_memory = [features.flatten(0, len(batch)) for features in memory]

        correction, flat_memory = network(
            images.flip(mirrored) if mirrored else images, flat_memory, self._slices(problem)
        )

        correction = (correction.flip(mirrored) if mirrored else correction).to(parts.dtype).reshape(parts.shape[1:])
        if seen.is_complex():
            correction = torch.complex(*correction.unbind(apart))
        return correction, [features.unflatten(0, (*batch, -1)) for features in flat_memory]
