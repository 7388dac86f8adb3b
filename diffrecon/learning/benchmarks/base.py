"""What the benchmarks share: their splits, and how a method is scored."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from diffrecon import _checks, evaluation
from diffrecon._tensors import as_tensor
from diffrecon.learning.data.examples import Examples, collate
from diffrecon.learning.data.module import DataModule
from diffrecon.learning.training.batches import Batch, unpack
from diffrecon.operators import LinearOperator

Method = Callable[..., Tensor]  # called as a solver is
Choices = Mapping[str, Sequence[Any]]
Scores = dict[str, float]
Change = Callable[[Batch], Batch]

SPLITS = ("validation", "test")
_FIXED_SEEDS = (1, 2)  # for their noise


class Rival(NamedTuple):
    """A classical method, and for each of its settings the values to choose from. The search starts in the middle."""

    build: Callable[..., Method]
    choices: Choices


class Benchmark(DataModule):
    """A protocol's three splits. Its seed changes what training sees, and never the scans that are scored."""

    _published: ClassVar[Mapping[str, Scores]] = {}
    _variants: ClassVar[Mapping[str, Change]] = {}  # other conditions under which a guided model is scored too
    _scored_together = 8
    _tuned_on = 16  # validation scans; a setting or two cannot overfit them

    def __init__(self, splits: list[Any], A: LinearOperator, **options: Any) -> None:
        """Each of ``splits`` is a source, or says why there is none."""
        self._absent = {role: split for role, split in enumerate(splits) if isinstance(split, str)}
        any_source = next(split for split in splits if not isinstance(split, str))
        super().__init__(any_source, A, validation=0.0, test=0.0, augment=False, **options)
        simulate = self._parts[0].simulate
        sources: list[Any] = [[] if isinstance(split, str) else split for split in splits]
        seeds = self.seed, *_FIXED_SEEDS
        self._parts = [Examples(s, list(range(len(s))), simulate, seed) for s, seed in zip(sources, seeds)]

    def train_dataloader(self) -> DataLoader[Any]:
        if 0 in self._absent:
            raise ValueError(f"there are no training scans: {self._absent[0]}")
        return super().train_dataloader()

    def score(self, solver: Method, split: str = "test", count: int | None = None) -> Scores:
        """The protocol's scores for a solver in eval mode, or for a function that is called like one.

        Args:
            solver: It runs on the device of its parameters.
            split: ``"validation"`` or ``"test"``.
            count: Score only this many of the scans.
        """
        return self._mean_scores(solver, self._batches(split, count))

    def _batches(self, split: str, count: int | None) -> Iterator[Batch]:
        examples = self._examples(_checks.choice("split", split, SPLITS))
        total = len(examples)
        chosen = self._sample(total, total if count is None else min(_checks.integer("count", count), total))
        for start in range(0, len(chosen), self._scored_together):
            yield self._joined([examples[k] for k in chosen[start : start + self._scored_together]])

    def _examples(self, split: str) -> Examples:
        if (role := 1 + SPLITS.index(split)) in self._absent:
            raise ValueError(f"there are no {split} scans: {self._absent[role]}")
        return self._parts[role]

    def _sample(self, total: int, count: int) -> list[int]:
        return [(2 * k + 1) * total // (2 * count) for k in range(count)]

    _joined = staticmethod(collate)  # for scoring, with the keys that training leaves out

    def _mean_scores(self, method: Method, batches: Any) -> Scores:
        values = defaultdict(list)
        for batch in batches:
            for name, scores in self._measure(self._reconstruct(method, batch), batch).items():
                values[name].append(scores)
        return {name: float(torch.cat(scores).mean()) for name, scores in values.items()}

    @torch.no_grad()
    def _reconstruct(self, method: Method, batch: Batch) -> Tensor:
        if not callable(method):
            raise TypeError(f"solver must be a solver, got {type(method).__name__}; load a file with dr.load_model")
        parts = list(method.modules()) if isinstance(method, nn.Module) else []
        like = next((p for part in parts for p in part.parameters()), batch["y"])
        call = unpack(batch, self.A, others=batch)  # its further keys are there for the scores
        modes = [part.training for part in parts]
        try:
            for part in parts:
                part.training = False
            x = as_tensor("the solver's image", method(call.y.to(like.device), call.A, **call.arguments))
        finally:
            for part, mode in zip(parts, modes):
                part.training = mode
        if x.shape != batch["x"].shape:
            raise ValueError(f"the solver must return images of shape {tuple(batch['x'].shape)}, got {tuple(x.shape)}")
        _checks.finite("the solver's image", x)
        return x.to(batch["x"])

    def _measure(self, x: Tensor, batch: Batch) -> dict[str, Tensor]:
        """Each score, for each scan of a batch."""
        return {"psnr": evaluation.psnr(x, batch["x"], 2), "ssim": evaluation.ssim(x, batch["x"], 2)}

    def _merit(self, scores: Scores) -> float:
        """What tuning maximises."""
        return scores["psnr"]

    def _rivals(self) -> dict[str, Rival]:
        raise NotImplementedError
