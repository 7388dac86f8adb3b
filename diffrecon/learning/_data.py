"""Batches of simulated or stored scans."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler
from torchvision.transforms import InterpolationMode, v2

from diffrecon import _checks, simulation
from diffrecon._tensors import as_tensor
from diffrecon.learning._sources import RandomPhantoms, mix
from diffrecon.learning._splits import divide
from diffrecon.operators import LinearOperator

Level = float | Sequence[float] | None


class _Examples(Dataset[dict[str, Tensor]]):
    """Item ``epoch * len + k`` is example ``k`` as that epoch sees it. All its randomness follows from that number."""

    def __init__(self, source: Any, indices: list[int], simulate: "_Simulation", augment: Any, seed: int) -> None:
        self.source, self.indices, self.simulate, self.augment, self.seed = source, indices, simulate, augment, seed

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        return (self[k] for k in range(len(self)))

    @torch.no_grad()
    def __getitem__(self, key: int) -> dict[str, Tensor]:
        epoch, index = key // len(self), self.indices[key % len(self)]
        item = self.source._draw(index, epoch) if isinstance(self.source, RandomPhantoms) else self.source[index]
        if isinstance(item, dict):
            return item
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(mix(self.seed, index, epoch, 1))
            x = as_tensor("image", item).cpu()
            if self.augment is not None:
                x = self.augment(x.reshape(-1, *x.shape[-2:])).reshape(x.shape)
            return self.simulate(x)


class _Simulation:
    def __init__(self, A: LinearOperator, levels: dict[str, Level], background: float) -> None:
        given = {name: level for name, level in levels.items() if level is not None}
        if len(given) > 1:
            raise ValueError(f"give one of counts, noise and photons, got {' and '.join(given)}")
        self.A, self.kind = A, next(iter(given), "")
        self.background = _checks.number("background", background, 0, closed=True)
        if background and self.kind != "counts":
            raise ValueError("background is a multiple of counts, so give counts too")
        level = given.get(self.kind, 1.0)
        self.range = _checks.per_axis(f"{self.kind} (a number or a range)", level, 2)

    def __call__(self, x: Tensor) -> dict[str, Tensor]:
        low, high = map(math.log, self.range)
        y, level = self.A(x), math.exp(low + (high - low) * float(torch.rand((), device="cpu")))
        if self.kind == "counts":
            factor = level / y.sum().clamp_min(1e-30)
            even = y.new_full((1,) * y.ndim, self.background * level / y.numel())
            example = {"y": simulation.poisson_noise((y * factor).clamp_min(0) + even), "x": x * factor}
            return example | {"background": even} if self.background else example
        if self.kind == "noise":
            y = simulation.gaussian_noise(y, level * y.abs().mean())
        elif self.kind == "photons":
            y = simulation.lambert_beer_noise(y, level)
        return {"y": y, "x": x}


class _EpochSampler(DistributedSampler[int]):
    def __iter__(self) -> Iterator[int]:
        return (self.epoch * len(self.dataset) + k for k in super().__iter__())  # type: ignore[arg-type]


class DataModule(lightning.LightningDataModule):
    """Batches ``{"y": data, "x": truth}``, simulated from images on the fly or read from stored pairs.

    Training draws new noise in each epoch; validation and test never change. A sample depends only on the seed, its
    index and the epoch, so workers, several processes and resumed runs all see the same data.

    Args:
        source: ``RandomPhantoms``, ``ImageFolder``, ``StoredPairs``, or any sequence of images, which is taken for the
            slices of one volume.
        A: The operator that simulates.
        counts: Poisson noise, with the image scaled to give this many counts in all.
        noise: Gaussian noise, as a fraction of the data's mean magnitude.
        photons: CT noise, with this many photons in a bin in air. Each of these three may be a range ``(low, high)``.
        background: With ``counts``, add this many times as many randoms and scatter, evenly over the bins. Batches
            then hold their mean as ``"background"``.
        batch_size: Samples in a batch, for each process.
        validation, test: The fractions held out: as whole volumes if there are five or more, else as blocks of slices
            with gaps between them.
        augment: Flip, turn, shift and zoom the training images; or your own transform of ``(slices, y, x)``.
        workers: ``DataLoader`` processes.
        seed: For the split, the order and the noise.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> data = dr.learning.DataModule(dr.learning.RandomPhantoms(A.grid), A, counts=1e5, batch_size=4)
        >>> next(iter(data.train_dataloader()))["y"].shape
        torch.Size([4, 30, 23])
    """

    def __init__(
        self,
        source: Any,
        A: LinearOperator,
        *,
        counts: Level = None,
        noise: Level = None,
        photons: Level = None,
        background: float = 0.0,
        batch_size: int = 4,
        validation: float = 0.15,
        test: float = 0.15,
        augment: bool | Callable[[Tensor], Tensor] = True,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._first_epoch = 0
        self.A, self.batch_size = A, _checks.integer("batch_size", batch_size)
        self.workers, self.seed = _checks.integer("workers", workers, 0), _checks.integer("seed", seed, 0)
        simulate = _Simulation(A, {"counts": counts, "noise": noise, "photons": photons}, background)
        drawn = isinstance(source, RandomPhantoms)
        if not len(source):
            raise ValueError("source must hold some examples, got none")
        if not isinstance(source[0], dict):
            _checks.trailing_shape("each image", as_tensor("each image", source[0]), A.domain_shape)
        if augment is True and not drawn:
            affine = v2.RandomAffine(15, (0.05, 0.05), (0.85, 1.15), interpolation=InterpolationMode.BILINEAR)
            augment = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip(), affine])
        volumes = range(len(source)) if drawn else getattr(source, "volumes", [0] * len(source))
        shares = _checks.number("validation", validation, 0, 1), _checks.number("test", test, 0, 1, closed=True)
        transforms = augment if callable(augment) else None, None, None
        self._parts = [
            _Examples(source, part, simulate, transform, seed)
            for part, transform in zip(divide(volumes, *shares, seed), transforms)
        ]

    def state_dict(self) -> dict[str, Any]:
        # A checkpoint is written before Lightning's current_epoch moves on.
        return {"epoch": self.trainer.fit_loop.epoch_progress.total.processed if self.trainer else 0}  # type: ignore[attr-defined]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._first_epoch = state_dict["epoch"]

    def train_dataloader(self) -> DataLoader[Any]:
        trainer, examples = self.trainer, self._parts[0]
        place = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        sampler = _EpochSampler(examples, *place, seed=self.seed)
        sampler.set_epoch(self._first_epoch)  # workers read ahead before Lightning sets it
        return self._loader(examples, sampler)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._parts[1])

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._parts[2])

    def _loader(self, examples: _Examples, sampler: _EpochSampler | None = None) -> DataLoader[Any]:
        return DataLoader(
            examples, self.batch_size, sampler=sampler, num_workers=self.workers, generator=torch.Generator()
        )
