"""Training the network of a ``Diffusion`` solver to remove noise."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor, exact, generator, per_sample
from diffrecon.learning.data.random import mix
from diffrecon.learning.data.rehearsal import log_error, random_scan
from diffrecon.learning.training.batches import Batch, check_keys, samples_of, unknown_keys, unused
from diffrecon.learning.training.module import TrainingModule
from diffrecon.priors import axes_and_dtype, level
from diffrecon.solvers import Diffusion

# Noise levels are log-normal: 19 in 20 lie between 0.005 and 0.8 of the image's unit, where detail is decided.
_MEDIAN_NOISE, _LOG_SPREAD = 0.06, 1.3
# A denoiser's squared error grows about as this power of the noise, until that drowns the image.
_POWER, _DROWNED = 1.4, 0.5
# A solver shows the network weaker and smoother noise than it tells it of, and a network that has never seen such can
# answer wildly. So the noisiest of every five samples is shown again with a part of its noise, and must give the same.
_SHOWN_AGAIN = 5
_BANDWIDTHS = (0.03, 0.5)  # of that part, in cycles per pixel
_BESIDE_SCANS = 10.0  # times the loss of denoising, whose gradient is then about half that of the scans


def _no_operator(batch: Any) -> NoReturn:
    raise ValueError("this run trained a denoiser, and has no operator; call its solver(y, A)")


def _part_of(noise: Tensor, random: torch.Generator | None) -> Tensor:
    """A random low band of unit white noise, such that what remains is independent of it."""
    (narrowest, widest), shape = _BANDWIDTHS, noise.shape[1:]
    height, reach = (per_sample(draws, noise) for draws in noise.new_empty(2, len(noise)).uniform_(generator=random))
    frequencies = *map(torch.fft.fftfreq, shape[:-1]), torch.fft.rfftfreq(shape[-1])
    squares = torch.stack(torch.meshgrid(*frequencies, indexing="ij")).square().sum(0).to(noise)
    share = height * torch.exp(-squares / (narrowest * (widest / narrowest) ** reach) ** 2)
    given, other = torch.fft.rfftn(torch.stack([noise, torch.empty_like(noise).normal_(generator=random)]), shape)
    return torch.fft.irfftn(share * given + (share * (1 - share)).sqrt() * other, shape)


def _error(x: Tensor, truth: Tensor, sigma: Tensor) -> Tensor:
    return ((x - truth).square().flatten(1).mean(1) / sigma.clamp_max(_DROWNED) ** _POWER).sum()


class DenoisingModule(TrainingModule):
    """A batch holds clean images ``"x"``, and perhaps the ``"unit"`` of each. The module adds the noise.

    With an ``"activity"`` for each image, the solver also learns from a simulated scan of the one or the other.
    """

    solver: Diffusion

    def __init__(
        self,
        solver: Diffusion,
        loss: Any,
        learning_rate: float | None,
        seed: int,
        optimizer: str,
        ignore: Sequence[str],
    ) -> None:
        if loss != "mse":
            raise ValueError(f"a denoiser for Diffusion must give the mean, so it needs loss='mse', got {loss!r}")
        super().__init__(solver, _no_operator, loss, learning_rate, "all", seed, optimizer=optimizer)
        self._dropped = check_keys(ignore)  # before this module adds a "y" of its own
        self._image_axes = axes_and_dtype(solver.network)[0] or 2

    def _clean(self, batch: Any) -> Batch:
        batch = samples_of(batch, self._dropped)[0] if isinstance(batch, Mapping) else {"x": batch}
        if "x" not in batch:
            raise ValueError(f'to train a denoiser, a batch must hold clean images "x", got {", ".join(batch)}')
        for key in unknown_keys(batch, ("x", "unit", "activity")):
            raise unused(key, "a denoiser learns from clean images; to train on scans, pass A=")
        return {key: as_tensor(key, batch[key]) for key in ("x", "unit", "activity") if key in batch}

    def _noisy(self, batch: Any, seed: int) -> Batch:
        batch = self._clean(batch)
        x = batch["x"]
        _checks.finite("x", x)
        if x.ndim < (axes := self._image_axes):
            raise ValueError(f"the network takes images with {axes} axes, got x of shape {tuple(x.shape)}")
        unit = per_sample(batch["unit"], x) if "unit" in batch else level(x, axes, self.solver.normalize)
        x = (x / unit).reshape(-1, *x.shape[-axes:]).to(torch.promote_types(x.dtype, next(self.parameters()).dtype))
        scanned = {"images": x, "activity": batch["activity"].reshape(x.shape).to(x)} if "activity" in batch else {}
        x = torch.cat(list(scanned.values())) if scanned else x
        random = generator(seed, x.device)
        sigma = _MEDIAN_NOISE * (_LOG_SPREAD * x.new_empty(len(x)).normal_(generator=random)).exp()
        y = x + per_sample(sigma, x) * torch.empty_like(x).normal_(generator=random)
        return {"x": x, "y": y, "sigma": sigma} | scanned

    def forward(self, batch: Any) -> Tensor:
        return self.solver.network(batch["y"][:, None], batch["sigma"])[:, 0].to(batch["y"].dtype)

    def _loss(self, batch: Batch, seed: int, x: Tensor | None = None) -> Tensor:
        denoising = self._denoising_loss(batch, seed, x)
        if "activity" not in batch:
            return denoising
        with self._seeded(seed), exact(denoising):
            scan = random_scan(batch["images"], batch["activity"])
        return _BESIDE_SCANS * denoising + log_error(self.solver, scan)

    def _denoising_loss(self, batch: Batch, seed: int, x: Tensor | None) -> Tensor:
        clean, sigma = batch["x"], batch["sigma"]
        if x is not None:  # in validation
            return _error(x, clean, sigma) / len(x)
        levels, again = sigma.topk(math.ceil(len(sigma) / _SHOWN_AGAIN))
        spread = per_sample(levels, clean)
        with exact(clean):
            part = spread * _part_of((batch["y"] - clean)[again] / spread, generator(seed + 1, clean.device))
        both = self({"y": torch.cat([batch["y"], clean[again] + part]), "sigma": torch.cat([sigma, levels])})
        x, of_part = both.split([len(clean), len(again)])
        return (_error(x, clean, sigma) + _error(of_part, x[again].detach(), levels)) / len(x)

    def training_step(self, batch: Any, index: int) -> Tensor:
        seed = mix(self.seed, self.global_step, index, self.global_rank)
        return super().training_step(self._noisy(batch, seed), index)

    def _count(self, batch: Batch) -> int:
        return len(batch["x"])

    def _scored(self, batch: Any) -> Iterator[Batch]:
        """Each image by itself, with noise that follows from its place in the set."""
        batch = self._clean(batch)
        count = len(batch["x"]) if batch["x"].ndim > self._image_axes else 0
        singles = [{key: value[k : k + 1] for key, value in batch.items()} for k in range(count)]
        return (self._noisy(single, mix(self.seed, self._judged)) for single in singles or [batch])
