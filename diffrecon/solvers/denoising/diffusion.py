"""Reconstruction and posterior sampling with a denoiser as the prior."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._tensors import Array, Seed, generator, last, scrambled
from diffrecon.operators import LinearOperator
from diffrecon.priors import Network, check_network
from diffrecon.solvers.core.base import check_weights
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions
from diffrecon.solvers.core.problem import Problem, check_binned, check_whole, pose
from diffrecon.solvers.core.samples import joined
from diffrecon.solvers.denoising.choice import likelihood_of, unlike_scans
from diffrecon.solvers.denoising.denoiser import denoised, has_cubic_voxels, turned
from diffrecon.solvers.denoising.frame import Frame, frame_of
from diffrecon.solvers.denoising.gaussian import Gaussian
from diffrecon.solvers.denoising.likelihoods import Likelihood
from diffrecon.solvers.denoising.noise import deviation
from diffrecon.solvers.denoising.sampler import noise_levels, reverse_diffusion
from diffrecon.solvers.em.base import check_counts

# The mean's noise level falls from the highest, in typical values, to a share of what the data leave in a pixel.
_HIGHEST, _SHARE, _FLOOR = 0.4, 0.38, 0.01
_CEILING = 0.6  # for the noisiest data: beyond it, small bright objects melt into the air
_SETTLED = 0.3  # the last share of its steps, which keep one level and are averaged
_HELD_OUT, _TRIALS = 0.08, 10  # the share of the data, and the steps, by which Gaussian noise is measured
_SAMPLED_AT_ONCE = 1 << 22  # pixels or data


class _Split(NamedTuple):
    """ADMM's variables."""

    clean: Tensor  # the denoiser's image
    pull: Tensor  # what the denoiser took away, which in the end is what the data add
    change: Tensor  # that the last data step made, from which the next one starts

    @classmethod
    def at(cls, x: Tensor) -> "_Split":
        return cls(x, torch.zeros_like(x), torch.zeros_like(x))


class Diffusion(IterativeSolver):
    """Any scan, with a denoiser that takes a noise level as the prior. A call gives the mean, and ``sample`` samples.

    The denoiser alternates with steps toward the data while its noise level falls: conjugate gradients for Gaussian
    data, and De Pierro's EM for counts. Samples follow DiffPIR (Zhu et al., CVPR Workshops 2023). The mean takes the
    same steps without drawing noise, as plug-and-play ADMM (Venkatakrishnan et al., GlobalSIP 2013). With a Gaussian
    prior that is the posterior mean, and with a network an estimate of it. The image's units and the data's noise are
    found from each scan, and data that the image does not explain get a warning.

    Args:
        network: Called as ``network(x, sigma)`` on ``(samples, 1, *image)``, such as the ``.network`` of the model
            ``general``. ``sigma`` has one value for one scan, and else the shape ``(samples, 1, ...)``. A 2D network
            takes a volume slice by slice. In eval mode it counts as fixed, so no graph is kept for its sake.
        iterations: Calls of the network: about 20 for the mean, and 30 or more for samples.
        noise: ``"poisson"``, ``"gaussian"``, or a Gaussian's known standard deviation; for complex data, that of
            each part. By default, data that are all whole multiples of one number are emission counts. Any other
            noise is measured: its level, and unless the call has weights, how it grows with the data's value.
        weight: The prior's strength in the mean image. ``sample`` always uses one. Far below one, noise can break
            through.
        texture: The share, from 0 to 1, that the mean image keeps of what the denoiser takes for noise.
        mirror: Show the network another mirror image at each step, and cut cubic voxels along each axis in turn.
        normalize: The network's input is divided by the image's ``"typical"`` magnitude, which is the mean weighted by
            itself; by its ``"mean"`` or its ``"max"``; or by nothing.
        complex: The real and imaginary parts go through ``"apart"``, as two ``"channels"``, or ``"aligned"``: apart,
            after the smooth phase is taken out.
        sigmas: The lowest and the highest noise level that the network knows, in its own units.
        steps: How many steps of conjugate gradients each iteration takes toward the data. EM takes twice as many.
        options: As for ``IterativeSolver``.

    Example:
        >>> exact = lambda x, sigma: x / (1 + sigma**2)  # for a standard normal prior
        >>> solver = dr.Diffusion(exact, 100, noise=1.0, normalize=None)
        >>> solver(torch.tensor([2.0, 4.0]), dr.MatrixOperator(torch.eye(2))).round(decimals=2)
        tensor([1., 2.])
    """

    _restarts = False  # its noise level falls from step to step

    def __init__(
        self,
        network: Network,
        iterations: int,
        noise: float | str | None = None,
        weight: float = 1.0,
        texture: float = 0.0,
        mirror: bool = False,
        normalize: str | None = "typical",
        complex: str = "aligned",
        sigmas: Sequence[float] | None = None,
        steps: int = 8,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        if self.gradient == "implicit" or self.stop is not None:
            raise ValueError("Diffusion's steps differ, and must all be taken; leave out stop and gradient='implicit'")
        if isinstance(network, (list, tuple, nn.ModuleList, IterativeSolver)):
            raise TypeError("network must be one denoiser, called as network(x, sigma); of a model, pass model.network")
        self.network, self.noise = check_network(network), _checked_noise(noise)
        self.weight, self.mirror = _checks.positive("weight", weight), bool(mirror)
        self.texture = _checks.number("texture", texture, 0, 1, closed=True)
        self.normalize = _checks.choice("normalize", normalize, ("typical", "mean", "max", None))
        self.complex = _checks.choice("complex", complex, ("aligned", "apart", "channels"))
        self.sigmas = None if sigmas is None else _checked_range(sigmas)
        self.steps = _checks.integer("steps", steps)

    def takes_weights(self) -> bool:
        return self.noise != "poisson"

    def check(self, problem: Problem) -> None:
        check_whole("Diffusion", problem)
        _checks.positive("weight", self.weight)  # the manual lets a user set these on a loaded model
        _checks.number("texture", self.texture, 0, 1, closed=True)
        if _checked_noise(self.noise) == "poisson":
            check_counts("Diffusion with noise='poisson'", problem)
        elif self.noise is not None:
            check_binned("Diffusion with Gaussian noise", problem)

    def _run(self, problem: Problem, init: Tensor | None) -> Iterator[Tensor]:
        batch = torch.broadcast_shapes(problem.batch_shape, () if init is None else init.shape[: -problem.ndim])
        if not (groups := unlike_scans(problem, self.noise, batch)):
            return super()._run(problem, init)
        run = super()._run
        runs = [run(group.problem, None if init is None else group.take(init)) for group in groups]
        return (joined(groups, images) for images in zip(*runs))

    def initial(self, problem: Problem) -> Tensor:
        return likelihood_of(problem, self.noise, self.steps).first_image()

    def start(self, x: Tensor, problem: Problem) -> tuple[Tensor, ...]:
        frame = self._frame(likelihood_of(problem, self.noise, self.steps))
        batch, own = x.shape[: -problem.ndim], len(problem.batch_shape)
        return x, *_Split.at(x), *(part.expand((*batch, *part.shape[own:])) for part in frame)

    def step(self, state: tuple[Tensor, ...], problem: Problem) -> tuple[Tensor, ...]:
        mean, split, frame = state[0], _Split(*state[1:4]), Frame(*state[4:])
        likelihood = likelihood_of(problem, self.noise, self.steps)
        falling = math.floor((1 - _SETTLED) * self.iterations)
        split = self._alternate(split, (problem.iteration + 1) / (falling + 1), frame, likelihood, problem.iteration)
        x = self._result(split.clean + self.texture * split.pull, likelihood)
        averaged = max(problem.iteration + 1 - falling, 1)
        return mean + (x - mean) / averaged, *split, *frame

    def _review(self, x: Tensor, problem: Problem) -> None:
        if not (x.requires_grad and self.training):  # a training step is spared the wait
            likelihood_of(problem, self.noise, self.steps).warn_of_misfit(x.detach())

    @torch.no_grad()
    def sample(
        self,
        y: Array,
        A: LinearOperator,
        count: int,
        *,
        background: Array | float | None = None,
        weights: Array | float | None = None,
        seed: Seed = None,
    ) -> Tensor:
        """Draw ``(count, ..., *image)`` from the posterior. Their ``.std(0)`` is a map of the uncertainty.

        Args:
            y, A, background, weights: As for a solver's call.
            count: How many samples to draw for each scan.
            seed: An integer or a ``torch.Generator``. By default, torch's global generator.

        Example:
            >>> solver = dr.Diffusion(lambda x, sigma: x / (1 + sigma**2), 400, noise=1.0, normalize=None)
            >>> samples = solver.sample(torch.tensor([2.0, 4.0]), dr.MatrixOperator(torch.eye(2)), 4000, seed=0)
            >>> samples.var(0).round(decimals=1)
            tensor([0.5000, 0.5000])
        """
        count, problem = _checks.integer("count", count), pose(y, A, background, weights=weights)
        check_weights(self, problem)
        self.check(problem)
        random = generator(seed, problem.y.device)
        if not (groups := unlike_scans(problem, self.noise, problem.batch_shape)):
            return self._samples(problem, count, random)
        drawn = [self._samples(group.problem, count, random) for group in groups]
        return torch.stack([joined(groups, images) for images in zip(*drawn)])

    def _samples(self, problem: Problem, count: int, random: torch.Generator | None) -> Tensor:
        likelihood = likelihood_of(problem, self.noise, self.steps)
        frame, first = self._frame(likelihood), likelihood.first_image()
        levels = noise_levels(frame, self.iterations, self.sigmas)

        def denoise(x: Tensor, sigma: Tensor, turn: int) -> Tensor:
            return self._denoised(x, sigma, frame, problem, turn)

        together = max(_SAMPLED_AT_ONCE // max(first.numel(), problem.y.numel()), 1)
        groups = first.expand(count, *first.shape).split(together)
        drawn = [reverse_diffusion(x, denoise, likelihood, frame, levels, self._steps(), random) for x in groups]
        samples = self._result(torch.cat(drawn), likelihood)
        likelihood.warn_of_misfit(samples.mean(0))
        return samples

    def _result(self, x: Tensor, likelihood: Likelihood) -> Tensor:
        """Only an image that is scaled by its typical value is taken for an object in air."""
        return likelihood.admitted(likelihood.finished(x) if self.normalize == "typical" else x)

    def _alternate(self, split: _Split, progress: float, frame: Frame, likelihood: Likelihood, turn: int) -> _Split:
        low = ((_SHARE * frame.pixel_noise) ** 2 + _FLOOR**2).sqrt()
        low = low if self.normalize is None else low.clamp_max(_CEILING)
        sigma = frame.falling(low.clamp_min(_HIGHEST), low, min(progress, 1), self.sigmas)
        anchor = split.clean - split.pull
        x = likelihood.nearest(anchor, sigma * frame.scale / math.sqrt(self.weight), anchor + split.change, frame.noise)
        clean = self._denoised(x + split.pull, sigma, frame, likelihood.problem, turn)
        return _Split(clean, x + split.pull - clean, x - anchor)

    def _denoised(self, x: Tensor, sigma: Tensor, frame: Frame, problem: Problem, turn: int) -> Tensor:
        def denoise(images: Tensor) -> Tensor:
            return denoised(self.network, images, sigma * frame.rate, problem.ndim, self.complex == "channels")

        learns = getattr(self.network, "training", True)
        with torch.set_grad_enabled(torch.is_grad_enabled() and (learns or x.requires_grad)):
            if self.mirror:
                return frame.unit * turned(denoise, x / frame.unit, turn, problem.ndim, has_cubic_voxels(problem.A))
            return frame.unit * denoise(x / frame.unit)

    def _frame(self, likelihood: Likelihood) -> Frame:
        x, noise = likelihood.first_image(), likelihood.known_noise
        with torch.no_grad():
            if noise is None:
                assert isinstance(likelihood, Gaussian)
                x, noise = self._image_and_noise(x, likelihood)
            return frame_of(x, noise, likelihood, self.normalize, self.complex == "aligned")

    def _image_and_noise(self, x: Tensor, likelihood: Gaussian) -> tuple[Tensor, Tensor]:
        """A short run without some data. It misses those by as many times the noise as it overfits the others."""
        problem, weights = likelihood.problem, likelihood.telling(x)
        draws = scrambled(problem.A.range_shape, problem.y)
        kept = ((draws > _HELD_OUT) & (draws > draws.min())).to(draws)
        rest, split = likelihood.without(1 - kept), _Split.at(x)
        rounding = torch.finfo(draws.dtype).eps ** 0.5 * problem.y.abs().mean(last(problem.data_ndim))
        noise = deviation(problem.y - problem.expected(rest.first_image()), weights * (1 - kept), problem) + rounding
        for trial in range(_TRIALS):
            frame = frame_of(x, noise, likelihood, self.normalize, self.complex == "aligned")
            split = self._alternate(split, 2 * (trial + 2) / _TRIALS, frame, rest, trial)
            residual = problem.y - problem.expected(split.clean)
            fitted, predicted = (deviation(residual, weights * part, problem) for part in (kept, 1 - kept))
            noise = fitted.sqrt() * predicted.sqrt() + rounding
        return split.clean, noise


def _checked_noise(noise: Any) -> float | str | None:
    if noise is None or isinstance(noise, str):
        return _checks.choice("noise", noise, (None, "gaussian", "poisson"))
    return _checks.positive("noise", noise)


def _checked_range(sigmas: Any) -> list[float]:
    if not isinstance(sigmas, (list, tuple)) or len(sigmas) != 2:
        raise ValueError(f"sigmas must be the lowest and the highest noise level, such as (0.002, 0.2), got {sigmas!r}")
    low = _checks.positive("the lowest of sigmas", sigmas[0])
    return [low, _checks.number("the highest of sigmas", sigmas[1], low)]
