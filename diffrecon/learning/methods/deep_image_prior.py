"""An untrained network as the prior."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from tqdm import tqdm

from diffrecon import _checks
from diffrecon._tensors import safe_divide, square
from diffrecon.learning.losses.splitting import split
from diffrecon.learning.networks.convolutional import channels_last
from diffrecon.priors import level
from diffrecon.solvers import CGLS, MLEM, Gaussian, Likelihood, Poisson, Problem, Solver, check_whole, count_sizes

_COARSEST = 8  # pixels across the random features from which the image grows
_AVERAGED = 0.95  # the share of the running image that each step keeps, which evens out Adam's jitter
_EVERY = 10  # steps between looks at the held-out data
_PATIENCE, _LEAST_PATIENCE = 0.5, 150  # go on for this share of the best step's number, and this many steps at least
_ROUGH = 4  # steps toward the image that gives the units
_WARM_UP = 20  # steps
_ROUNDED = 0.2  # of the typical value: the corner of the clip at zero, whose slope so never quite vanishes


class _Decoder(nn.Module):
    """Enlarges random features step by step. Each step is an interpolation, a convolution and a normalisation."""

    def __init__(self, shape: tuple[int, ...], width: int, outputs: int) -> None:
        super().__init__()
        halvings = max(math.ceil(math.log2(max(shape) / _COARSEST)), 1)
        self.shapes = [tuple(math.ceil(size / 2**k) for size in shape) for k in range(halvings, -1, -1)]
        widths = [width] * halvings + [max(width // 2, 1)]  # the finest level costs the most
        convolution = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[len(shape) - 1]
        self.code = nn.Buffer(torch.randn(1, width, *self.shapes[0]))
        self.layers = nn.ModuleList(
            nn.Sequential(convolution(before, after, 3, padding=1), nn.GroupNorm(after, after), nn.LeakyReLU(0.2))
            for before, after in itertools.pairwise(widths)
        )
        self.leave = convolution(widths[-1], outputs, 1)

    def forward(self) -> Tensor:
        features, mode = self.code, ("linear", "bilinear", "trilinear")[self.code.ndim - 3]
        for layer, shape in zip(self.layers, self.shapes[1:]):
            features = layer(channels_last(functional.interpolate(features, shape, mode=mode)))
        return self.leave(features)[0]


@torch.no_grad()
def _first_image(likelihood: Likelihood) -> Tensor:
    return likelihood.first_image().reshape(likelihood.problem.A.domain_shape)


class DeepImagePrior(Solver):
    """Fits an untrained network to one scan, and stops when it predicts held-out data best.

    Ulyanov, Vedaldi and Lempitsky, CVPR 2018, with a decoder as in Darestani and Heckel, IEEE Trans. Comput. Imaging 7,
    724 (2021). The network learns smooth structure before noise. Counts get the Poisson likelihood, and other data
    least squares. Each scan of a batch is fitted in turn, and the image has no gradient.

    Args:
        iterations: The most steps of Adam. It warns if the held-out data were still gaining at the last.
        width: The network's channels.
        learning_rate: The step size of Adam.
        fraction: The share of the data that is held out, and so not fitted.
        nonnegative: Keep a real image from going below zero. For counts it always does.
        seed: For the first weights and the split.
        progress: Show a progress bar.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> y = torch.poisson(A(dr.phantoms.dutta_2().rasterize(A.grid)))
        >>> dr.learning.DeepImagePrior(width=8)(y, A).shape
        torch.Size([16, 16])
    """

    def __init__(
        self,
        iterations: int = 3000,
        width: int = 32,
        learning_rate: float = 0.004,
        fraction: float = 0.1,
        nonnegative: bool = True,
        seed: int = 0,
        progress: bool = False,
    ) -> None:
        super().__init__()
        self.iterations = _checks.integer("iterations", iterations)
        self.width = _checks.integer("width", width, 1, 1024)
        self.learning_rate = _checks.positive("learning_rate", learning_rate)
        self.fraction, self.seed = _checks.number("fraction", fraction, 0, 1), _checks.integer("seed", seed, 0)
        self.nonnegative, self.progress = bool(nonnegative), progress

    def takes_weights(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        check_whole("DeepImagePrior", problem)
        if problem.ndim > 3:
            raise ValueError(f"DeepImagePrior makes images of up to three axes, got {problem.ndim}; use CGLS or OSEM")
        if math.prod(problem.A.own_batch(problem.y)) > 1:
            raise ValueError("DeepImagePrior fits one scan at a time, got an operator with a batch; call it for each")

    def solve(self, problem: Problem) -> Tensor:
        if torch.is_grad_enabled() and problem.y.requires_grad:
            raise ValueError(
                "DeepImagePrior gives no gradient for the data; pass y.detach(), or use an unrolled solver"
            )
        with torch.inference_mode(False):
            scans, shape = problem.batch_shape, problem.A.range_shape

            def each(values: Tensor | None) -> list[Any]:
                if values is None:
                    return [None] * math.prod(scans)
                return list(values.detach().expand(*scans, *shape).reshape(-1, *shape).clone())

            given = zip(each(problem.y), each(problem.background), each(problem.weights))
            images = [self._fit(Problem(y, problem.A, extra, weights=weights)) for y, extra, weights in given]
        return torch.stack(images).reshape(*scans, *problem.A.domain_shape)

    def _fit(self, whole: Problem) -> Tensor:
        if whole.weights is not None or (size := count_sizes(whole)) is None:
            kept, held_out = split(CGLS(1), whole, self.fraction, self.seed)
            kept = kept.whitened
            first, energy = _first_image(Gaussian(kept, _ROUGH)), kept.data_sum(square(kept.y))
            positive = self.nonnegative and not first.is_complex()
            if positive and first.sum() < 0:
                raise ValueError("the data are those of a mostly negative image; pass nonnegative=False")

            def misfit(x: Tensor) -> Tensor:
                return safe_divide(kept.data_sum(square(kept.expected(x) - kept.y)), energy)

            return self._descend(first, misfit, held_out, positive)

        counts = Problem(
            (whole.y / size).round(), whole.A, None if whole.background is None else whole.background / size
        )
        kept, held_out = split(MLEM(1), counts, self.fraction, self.seed)
        first, total = _first_image(Poisson(kept, _ROUGH, torch.ones_like(size))), kept.data_sum(kept.y).clamp_min(1)
        return size * self._descend(first, lambda x: -kept.log_likelihood(x) / total, held_out, positive=True)

    def _descend(
        self, first: Tensor, misfit: Callable[[Tensor], Tensor], held_out: Callable[[Tensor], Tensor], positive: bool
    ) -> Tensor:
        """``first`` is a rough image, which gives the units."""
        if not first.any():
            return first
        unit = level(first, first.ndim, "typical")
        with torch.random.fork_rng([]), torch.device("cpu"):
            torch.default_generator.manual_seed(self.seed)
            network = _Decoder(tuple(first.shape), self.width, 2 if first.is_complex() else 1).to(unit)
        weights = list(network.parameters())
        optimizer = torch.optim.Adam(weights, self.learning_rate, (0.9, 0.99), eps=1e-14)  # the misfit is tiny

        running, best, least, best_step = torch.zeros_like(first), first, math.inf, 0
        for step in tqdm(range(1, self.iterations + 1), "DeepImagePrior", disable=not self.progress):
            optimizer.param_groups[0]["lr"] = self.learning_rate * min(step / _WARM_UP, 1)
            optimizer.zero_grad()
            with torch.enable_grad():
                parts = network().to(unit.dtype)
                x = torch.complex(*parts) if first.is_complex() else parts[0]
                x = unit * ((x + (x**2 + _ROUNDED**2).sqrt()) / 2 if positive else x)
                misfit(x).sum().backward(inputs=weights)
            optimizer.step()
            running = running.lerp(x.detach(), max(1 - _AVERAGED, 1 / step))
            if step % _EVERY == 0 or step == self.iterations:
                if (loss := float(held_out(running).sum().detach())) < least:
                    best, least, best_step = running, loss, step
                elif step - best_step > max(_PATIENCE * best_step, _LEAST_PATIENCE):
                    break
        if best_step == self.iterations:
            _checks.warn(f"DeepImagePrior was still gaining after {best_step} iterations; raise them", RuntimeWarning)
        return best
