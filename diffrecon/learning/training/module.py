"""The Lightning module."""

import contextlib
import inspect
import io
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import lightning
import torch
from torch import Tensor

from diffrecon import _checks, evaluation, plot
from diffrecon._migrations import FORMAT_VERSION, upgrade_checkpoint
from diffrecon._settings import Setting
from diffrecon._tensors import as_tensor, exact, last, safe_divide, square
from diffrecon.evaluation import SSIM_WINDOW
from diffrecon.io import atomic
from diffrecon.learning.data.random import mix
from diffrecon.learning.storage import checkpoint as stored
from diffrecon.learning.training.batches import (
    Batch,
    Call,
    OperatorSource,
    check_keys,
    line_up,
    samples_of,
    unpack,
    unused,
)
from diffrecon.learning.training.held_out import held_out_loss
from diffrecon.learning.training.muon import Muon
from diffrecon.operators import LinearOperator
from diffrecon.priors import uses_guide
from diffrecon.solvers import Solver

LOSSES = ("mse", "l1", "psnr", "held-out")
OPTIMIZERS = ("adam", "muon")
_OTHER_UNITS = 20  # a factor that neither an untrained solver nor a background explains
_ARGUMENTS = ("solver", "A", "loss", "learning_rate", "steps", "seed")


class TrainingModule(lightning.LightningModule):
    """Trains a solver. It logs the loss, PSNR and SSIM, and draws sample images beside the logs.

    A batch is a dict with the data ``"y"`` and the truth ``"x"``. Its ``"background"``, ``"guide"`` and ``"init"`` go
    to the solver, and the keys that ``A.replace`` takes go to the operator. An image ``"loss_weight"`` says how much
    each pixel counts in a named loss. A key that would have no effect is refused, unless it holds text. A batch may
    also be a list of such dicts, for samples of unequal shapes. A loss or gradient that is not finite raises
    ``FloatingPointError`` before it reaches the weights.

    Args:
        solver: Any solver with parameters.
        A: The operator, or a function that makes one from a batch. The keys that it reads are left to it.
        loss: ``"mse"`` or ``"l1"``, relative to each truth, so that count levels weigh alike; ``"psnr"``;
            ``"held-out"``, which needs no truth; or a function of the images and the truths.
        learning_rate: For networks and filters. With Adam, ``Learned`` settings, which are stored as logarithms, get 20
            times this.
        steps: If given, the rate falls to zero along a cosine over this many steps, or over ``"all"`` the trainer's.
        seed: For whatever a step draws at random.
        optimizer: ``"adam"``, or ``"muon"``, which takes small networks further in the same time.
        ignore: Keys of a batch to leave unused, such as a patient's number, or a guide for a solver that takes none.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> module = dr.learning.TrainingModule(dr.MLEM(5, relaxation=dr.Learned(1.0)), A)
    """

    _ignored: Sequence[str] = ()

    def __init__(
        self,
        solver: Solver,
        A: OperatorSource,
        loss: str | Callable[[Tensor, Tensor], Tensor] = "mse",
        learning_rate: float = 2e-3,
        steps: int | str | None = None,
        seed: int = 0,
        *,
        optimizer: str = "adam",
        ignore: Sequence[str] = (),
    ) -> None:
        super().__init__()
        if not callable(A):
            raise TypeError(f"A must be an operator, or a function that makes one from a batch, got {type(A).__name__}")
        self.solver, self.A = solver, A
        self.loss = loss if callable(loss) else _checks.choice("loss", loss, LOSSES)
        self.learning_rate = _checks.positive("learning_rate", learning_rate)
        self.steps = steps if steps in (None, "all") else _checks.integer("steps", steps)
        self.seed = _checks.integer("seed", seed, 0)
        self._optimizer_name = _checks.choice("optimizer", optimizer, OPTIMIZERS)
        self._ignored = check_keys(ignore)
        self._image_axes = len(A.domain_shape) if isinstance(A, LinearOperator) else 0
        if not any(p.requires_grad for p in self.parameters()):
            raise ValueError(f"{type(solver).__name__} has nothing to learn; give it a dr.Learned setting or a network")

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """Each process keeps its own operator's arrays. Copying them at each step would also void its caches."""
        return [name for name, _ in self.named_buffers(remove_duplicate=False) if name.startswith("A.")]

    def forward(self, batch: Batch | list[Batch]) -> Tensor:
        """The solver's images for a batch."""
        calls = map(self._call_for, samples_of(batch, self._ignored))
        images = [self.solver(call.y, call.A, **{"background": None} | call.arguments) for call in calls]
        return images[0] if isinstance(batch, Mapping) else torch.stack(images)

    def _call_for(self, batch: Batch) -> Call:
        call = unpack(batch, self.A)
        self._image_axes = len(call.A.domain_shape)
        if "guide" in call.arguments and not may_use_guide(self.solver):
            raise unused("guide", "no prior or network takes one, as ConvNet(guides=1) would")
        return call

    def _truth(self, batch: Batch, x: Tensor) -> Tensor:
        if batch.get("x") is None:
            raise ValueError(f"loss={self.loss!r} needs true images x, and the data have none; use loss='held-out'")
        axes = self._image_axes or len(self._call_for(batch).A.domain_shape)
        samples, shape = tuple(x.shape[:-axes]), tuple(x.shape[-axes:])
        truth = as_tensor("x", batch["x"])
        if not callable(self.loss):
            _checks.trailing_shape("the truth x", truth, shape)
        truth = line_up("x", truth, shape, samples)
        if not callable(self.loss):
            _checks.batches({"y": samples, "x": truth.shape[:-axes]})
        return truth

    @contextlib.contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        with torch.random.fork_rng([] if self.device.type == "cpu" else [self.device], device_type=self.device.type):
            torch.manual_seed(seed)
            yield

    def _loss(self, batch: Batch, seed: int, x: Tensor | None = None) -> Tensor:
        with self._seeded(seed):
            if self.loss == "held-out":
                call = self._call_for(batch)
                if "init" in call.arguments:
                    raise unused("init", "it saw the data that loss='held-out' holds out")
                if batch.get("loss_weight") is not None:
                    raise unused("loss_weight", "loss='held-out' compares data, and not images")
                return held_out_loss(self.solver, call.y, call.A, **call.arguments).mean().to(call.y.real.dtype)
            x = self(batch) if x is None else x
        with exact(x):
            truth = self._truth(batch, x)
            if not self.global_step and not callable(self.loss):
                self._check_units(batch, x, truth)
            return self._error(x, truth, self._loss_weight(batch, x))

    @torch.no_grad()
    def _check_units(self, batch: Batch, x: Tensor, truth: Tensor) -> None:
        """Refuse only if the solver's image and the data both disagree with the truth, as either alone may be right."""
        if not _checks.checkable(x) or not _differ_in_scale(x, truth):
            return
        call = self._call_for(batch)
        background = as_tensor("background", call.arguments.get("background", 0.0)).to(call.y)
        if _differ_in_scale(call.A(truth.to(x)) + background, call.y):
            ratio = float(truth.abs().mean() / x.abs().mean())
            raise ValueError(f"the truth x is {ratio:.3g} times the solver's image; scale it so that A(x) is about y")

    def _loss_weight(self, batch: Batch, x: Tensor) -> Tensor | float:
        if batch.get("loss_weight") is None:
            return 1.0
        if callable(self.loss):
            raise unused("loss_weight", "a loss of your own gets only the images and the truths")
        samples, shape = tuple(x.shape[: -self._image_axes]), tuple(x.shape[-self._image_axes :])
        weight = as_tensor("loss_weight", batch["loss_weight"])
        _checks.trailing_shape("loss_weight", weight, shape)
        _checks.finite("loss_weight", weight)
        _checks.non_negative("loss_weight", weight, "give zero to the pixels that do not count")
        if _checks.checkable(weight) and not weight.any():
            raise ValueError(
                "the batch's loss_weight is zero everywhere, so it teaches nothing; leave such samples out"
            )
        return line_up("loss_weight", weight, shape, samples)

    def _error(self, x: Tensor, truth: Tensor, weight: Tensor | float) -> Tensor:
        if callable(self.loss):
            return self.loss(x, truth).mean()
        size, axes = torch.abs if self.loss == "l1" else square, last(self._image_axes)
        relative = safe_divide((weight * size(x - truth)).sum(axes), (weight * size(truth)).sum(axes))
        return (10 * (relative + 1e-12).log10() if self.loss == "psnr" else relative).mean()

    def training_step(self, batch: Batch | list[Batch], index: int) -> Tensor:
        """The batch's loss, which is also logged as ``train_loss``."""
        seed, samples = mix(self.seed, self.global_step, index, self.global_rank), samples_of(batch, self._ignored)
        loss = torch.stack([self._loss(sample, seed + k) for k, sample in enumerate(samples)]).mean()
        self._check_finite("loss", loss)
        self.log("train_loss", loss, prog_bar=True, batch_size=1)
        if self._trainer is not None and self.trainer.world_size > 1:
            # Processes wait for every gradient, also of a parameter that cannot matter, such as an energy's offset.
            loss = loss + 0 * sum(p.sum().real for p in self.parameters() if p.requires_grad)
        return loss

    def on_fit_start(self) -> None:
        """Refuse a precision that would round the data."""
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} rounds the data, the maps and the settings to two or three "
                f"digits; {self.trainer.precision.replace('true', 'mixed')!r} rounds only inside the networks"
            )

    def on_train_start(self) -> None:
        """Refuse a plain list of batches, which Lightning would take apart into their samples."""
        given = self.trainer.train_dataloader
        batch = given[0] if isinstance(given, (list, tuple)) else given
        if isinstance(batch, Mapping) and any(isinstance(value, Tensor) for value in batch.values()):
            raise TypeError("Lightning takes plain batches for loaders; give it DataLoader(batches, batch_size=None)")

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Raise ``FloatingPointError`` if a gradient is not finite."""
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:  # a loss scaler skips such steps by itself
            self._check_finite(
                "gradient", torch.stack([p.grad.norm() for p in self.parameters() if p.grad is not None])
            )

    def _check_finite(self, name: str, value: Tensor) -> None:
        if _checks.checkable(value) and not value.isfinite().all():
            raise FloatingPointError(
                f"the {name} is not finite at step {self.global_step}, so training stopped and the last checkpoint "
                "stands; "
                "lower the learning rate, or check the data"
            )

    def validation_step(self, batch: Batch | list[Batch], index: int, dataloader_idx: int = 0) -> None:
        """Log ``val_loss``, and with a truth ``val_psnr`` and ``val_ssim``. Draw the first batch's first image."""
        samples = samples_of(batch, self._ignored)
        images = [self._judge("val", sample, index, dataloader_idx) for sample in samples]
        first = index == 0 and dataloader_idx == 0
        if first and self.trainer.is_global_zero and not self.trainer.sanity_checking:
            self._draw(samples[0], images[0])

    def test_step(self, batch: Batch | list[Batch], index: int, dataloader_idx: int = 0) -> None:
        """Log ``test_loss``, and with a truth ``test_psnr`` and ``test_ssim``."""
        for sample in samples_of(batch, self._ignored):
            self._judge("test", sample, index, dataloader_idx)

    def _judge(self, stage: str, batch: Batch, index: int, loader: int) -> Tensor:
        """Log the scores of one batch, and return its images. Those of a second loader are ``val1_loss`` and so on."""
        x = self(batch)
        scores = {"loss": self._loss(batch, mix(self.seed, index), x)}
        axes = self._image_axes
        if batch.get("x") is not None and (truth := self._truth(batch, x)).shape[-axes:] == x.shape[-axes:]:
            scores |= _quality(x, truth, axes)
        named = {f"{stage}{loader or ''}_{name}": score for name, score in scores.items()}
        count = x.shape[:-axes].numel()
        self.log_dict(named, prog_bar=True, batch_size=count, sync_dist=True, add_dataloader_idx=False)
        return x

    def _draw(self, batch: Batch, x: Tensor) -> None:
        axes = self._image_axes
        if self.logger is None or self.trainer.fast_dev_run or axes < 2:  # type: ignore[attr-defined]
            return
        images = {"truth": as_tensor("x", batch["x"])} if batch.get("x") is not None else {}
        images[f"epoch {self.current_epoch}"] = x.detach()
        folder = Path(self.logger.log_dir or ".") / "samples"
        folder.mkdir(parents=True, exist_ok=True)
        firsts = {title: image.reshape(-1, *image.shape[-axes:])[0] for title, image in images.items()}
        with atomic(folder / f"epoch-{self.current_epoch:03d}.png") as temporary:
            plot.images(firsts).savefig(temporary)

    def _new_optimizer(self) -> torch.optim.Optimizer:
        if self._optimizer_name == "muon":
            return Muon(self, self.learning_rate)
        settings = [module.raw for module in self.modules() if isinstance(module, Setting) and module.given is not None]
        others = [p for p in self.parameters() if not any(p is raw for raw in settings)]
        groups: list[dict[str, Any]] = [{"params": others}, {"params": settings, "lr": 20 * self.learning_rate}]
        return torch.optim.Adam(groups, self.learning_rate)

    def configure_optimizers(self) -> Any:
        """The optimiser, and with ``steps`` a schedule: a short warm-up, then a cosine down to zero."""
        optimizer = self._new_optimizer()
        steps: Any = self.trainer.estimated_stepping_batches if self.steps == "all" else self.steps
        if steps is None or not 0 < steps < math.inf:  # a loader need not have a length
            return optimizer
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer,
            lambda k: min((k + 1) / min(30, steps / 10 + 1), 1) * (1 + math.cos(math.pi * min(k / steps, 1))) / 2,
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store the module's arguments, so that ``load_from_checkpoint`` can build it again."""
        arguments = {name: getattr(self, name) for name in _ARGUMENTS}
        arguments |= {"optimizer": self._optimizer_name, "ignore": self._ignored}
        checkpoint[stored.KEY] = {name: stored.pack(value) for name, value in arguments.items()}
        checkpoint["diffrecon_format"] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Check the checkpoint's format, and that a resumed run keeps its optimiser and learning rate."""
        upgrade_checkpoint(checkpoint)
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        saved = {name: packed.get("description") for name, packed in checkpoint.get(stored.KEY, {}).items()}
        if (optimizer := saved.get("optimizer") or "adam") != self._optimizer_name:
            raise ValueError(f"this run began with optimizer={optimizer!r}, so resume it with the same")
        if (rate := saved.get("learning_rate") or self.learning_rate) != self.learning_rate:
            raise ValueError(f"this run began with learning_rate={rate}; resume with that, or start from its model")

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """The module as it was saved, with its solver, operator and loss. Named arguments replace the saved ones.

        Your own network, operator or function must be passed again, as ``solver=``, ``A=`` or ``loss=``. With
        ``weights_only=False`` it is unpickled instead, which runs code, so do that only with a file that you trust.
        """
        trusted = weights_only is False
        checkpoint = stored.peek(checkpoint_path, trusted)
        upgrade_checkpoint(checkpoint)
        known = {*kwargs, *checkpoint.get(cls.CHECKPOINT_HYPER_PARAMS_KEY, ())}
        for name, packed in checkpoint.get(stored.KEY, {}).items():
            if name in inspect.signature(cls.__init__).parameters and name not in known:
                kwargs[name] = stored.unpack(name, packed, trusted, checkpoint["state_dict"])
                has_weights = any(key.startswith(f"{name}.") for key in checkpoint["state_dict"])
                if isinstance(kwargs[name], stored.Missing) and (name == "solver" or has_weights):
                    raise ValueError(kwargs[name].message)
        if cls is TrainingModule and not {"solver", "A"} <= {*kwargs, *known}:
            raise ValueError("this checkpoint holds only weights; pass solver=... and A=... to load_from_checkpoint")
        if trusted:  # Lightning's own unpickling would not find a class that has moved
            torch.save(checkpoint, checkpoint_path := io.BytesIO())
            checkpoint_path.seek(0)
        return super().load_from_checkpoint(checkpoint_path, map_location, hparams_file, strict, weights_only, **kwargs)


def _differ_in_scale(first: Tensor, second: Tensor) -> bool:
    low, high = sorted(float(values.abs().mean()) for values in (first, second))
    return 0 < _OTHER_UNITS * low < high


def may_use_guide(solver: torch.nn.Module) -> bool:
    """A user's own solver may read ``problem.guide``."""
    solvers: list[Any] = [part for part in solver.modules() if isinstance(part, Solver)] or [solver]
    own = any(not type(part).__module__.startswith("diffrecon.") for part in solvers)
    entries = [getattr(solver, name) for name in ("forward", "iterate") if hasattr(solver, name)]
    return all(map(_accepts_guide, entries)) and (own or uses_guide(solver))


def _accepts_guide(method: Callable[..., Any]) -> bool:
    arguments = inspect.signature(method).parameters.values()
    return any(argument.name == "guide" or argument.kind is argument.VAR_KEYWORD for argument in arguments)


def _quality(x: Tensor, truth: Tensor, axes: int) -> dict[str, Tensor]:
    """The mean PSNR and SSIM of the samples whose truth has a range."""
    x, truth = (t.reshape(-1, *t.shape[-axes:]) for t in torch.broadcast_tensors(x, truth))
    varied = (truth.abs().flatten(1).diff() != 0).any(1)
    if not varied.any():
        return {}
    x, truth = x[varied], truth[varied]
    scores = {"psnr": evaluation.psnr(x, truth, axes).mean()}
    if axes in (2, 3) and min(x.shape[1:]) >= SSIM_WINDOW:
        scores["ssim"] = evaluation.ssim(x, truth, axes).mean()
    return scores
