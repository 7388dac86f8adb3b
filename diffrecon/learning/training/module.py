"""The Lightning module."""

import contextlib
import inspect
import io
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

import lightning
import torch
from torch import Tensor

from diffrecon import _checks, plot, solvers
from diffrecon._migrations import FORMAT_VERSION, upgrade_checkpoint
from diffrecon._settings import Setting
from diffrecon._tensors import as_tensor, exact
from diffrecon.io import atomic
from diffrecon.learning.data.random import mix
from diffrecon.learning.losses import NAMED, SelfSupervised
from diffrecon.learning.losses.base import weights_for
from diffrecon.learning.storage import checkpoint as stored
from diffrecon.learning.storage.comparing import check_resumed, settings_of
from diffrecon.learning.storage.model_file import is_trained
from diffrecon.learning.training import supervised
from diffrecon.learning.training.batches import (
    Batch,
    Call,
    OperatorSource,
    check_keys,
    line_up,
    one_by_one,
    samples_of,
    unpack,
    unused,
)
from diffrecon.learning.training.greedy import check_greedy, stage_by_stage
from diffrecon.learning.training.muon import Muon
from diffrecon.operators import LinearOperator
from diffrecon.priors import uses_guide
from diffrecon.solvers import Solver, weighing

LOSSES = (*supervised.NAMES, *NAMED)
OPTIMIZERS = ("adam", "muon")
_USUAL_RATE = 2e-3
# Adam's first steps move every weight by the whole rate. At the usual one, that wrecks a trained network.
_FINE_TUNING_RATE = 4e-5
EPOCH_LOSS = "mean_train_loss"
Loss = str | SelfSupervised | Callable[[Tensor, Tensor], Tensor]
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
        loss: ``"mse"`` or ``"l1"``, relative to each truth, so that count levels weigh alike; ``"psnr"``; or a
            function of the images and the truths. A named loss compares a complex image's magnitude with a real truth
            that is nowhere negative. These need no truth: ``"held-out"``, ``"noise2inverse"``, ``"equivariant"``,
            ``"recorrupted"``, ``"sure"``, and any ``SelfSupervised`` loss.
        learning_rate: For networks and filters. By default 0.002, or 0.00004 for networks from ``load_model``. With
            Adam, ``Learned`` settings, which are stored as logarithms, get 20 times this.
        steps: If given, the rate falls to zero along a cosine over this many steps, or over ``"all"`` the trainer's.
        seed: For whatever a step draws at random.
        optimizer: ``"adam"``, or ``"muon"``, which takes small networks further in the same time.
        ignore: Keys of a batch to leave unused, such as a patient's number, or a guide for a solver that takes none.
        greedy: Give each stage's image its own loss, and pass no gradient between stages. Memory is then that of one
            stage. It suits a ``Cascade``, and serves any iterative solver.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> module = dr.learning.TrainingModule(dr.MLEM(5, relaxation=dr.Learned(1.0)), A)
    """

    _ignored: Sequence[str] = ()
    _data_axes = 1
    _judged = 0  # how many batches, or single samples, of this loader were scored before
    greedy = False

    def __init__(
        self,
        solver: Solver,
        A: OperatorSource,
        loss: Loss = "mse",
        learning_rate: float | None = None,
        steps: int | str | None = None,
        seed: int = 0,
        *,
        optimizer: str = "adam",
        ignore: Sequence[str] = (),
        greedy: bool = False,
    ) -> None:
        super().__init__()
        if not callable(A):
            raise TypeError(f"A must be an operator, or a function that makes one from a batch, got {type(A).__name__}")
        self.solver, self.A = solver, A
        self.loss = loss if callable(loss) else _checks.choice("loss", loss, LOSSES)
        usual = _FINE_TUNING_RATE if is_trained(solver) else _USUAL_RATE
        self.learning_rate = usual if learning_rate is None else _checks.positive("learning_rate", learning_rate)
        self.steps = steps if steps in (None, "all") else _checks.integer("steps", steps)
        self.seed = _checks.integer("seed", seed, 0)
        self._optimizer_name = _checks.choice("optimizer", optimizer, OPTIMIZERS)
        self._ignored = check_keys(ignore)
        self._image_axes = len(A.domain_shape) if isinstance(A, LinearOperator) else 0
        self.greedy = _checks.choice("greedy", greedy, (True, False))
        if greedy:
            check_greedy(solver)
        if greedy and self._self_supervised is not None:
            raise ValueError("greedy training compares each stage's image with a truth; use gradient='checkpoint'")
        if not any(p.requires_grad for p in self.parameters()):
            raise ValueError(f"{type(solver).__name__} has nothing to learn; give it a dr.Learned setting or a network")

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """Each process keeps its own operator's arrays. Copying them at each step would also void its caches."""
        return [name for name, _ in self.named_buffers(remove_duplicate=False) if name.startswith("A.")]

    def forward(self, batch: Batch | list[Batch]) -> Tensor:
        """The solver's images for a batch."""
        images = [self._image(self._call_for(sample)) for sample in samples_of(batch, self._ignored)]
        return images[0] if isinstance(batch, Mapping) else torch.stack(images)

    @property
    def _self_supervised(self) -> SelfSupervised | None:
        loss = NAMED[self.loss]() if isinstance(self.loss, str) and self.loss in NAMED else self.loss
        return loss if isinstance(loss, SelfSupervised) else None

    def _image(self, call: Call) -> Tensor:
        arguments = {"background": None} | call.arguments
        if self._self_supervised is not None and "weights" in arguments:
            arguments |= weighing(weights_for(self.solver, as_tensor("weights", arguments.pop("weights")), call.y))
        return self.solver(call.y, call.A, **arguments)

    def _call_for(self, batch: Batch) -> Call:
        call = unpack(batch, self.A)
        self._image_axes, self._data_axes = len(call.A.domain_shape), len(call.A.range_shape)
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
        """``x`` is the solver's image, if that is known already."""
        with self._seeded(seed):
            if (loss := self._self_supervised) is not None:
                return self._without_truth(loss, batch)
            if x is None and self.greedy:
                return self._stage_by_stage(batch)
            return self._error(batch, self(batch) if x is None else x)

    def _without_truth(self, loss: SelfSupervised, batch: Batch) -> Tensor:
        call = self._call_for(batch)
        if "init" in call.arguments:
            raise unused("init", "it has seen the noise that a loss without truths must keep from the solver")
        if batch.get("loss_weight") is not None:
            raise unused("loss_weight", "this loss compares no image with a truth")
        return loss(self.solver, call.y, call.A, **call.arguments).mean()

    def _stage_by_stage(self, batch: Batch) -> Tensor:
        call, parameters = self._call_for(batch), [p for p in self.parameters() if p.requires_grad]
        scaler = getattr(self._trainer and self.trainer.precision_plugin, "scaler", None)
        images = solvers.greedy(self.solver).iterate(call.y, call.A, **call.arguments)  # type: ignore[arg-type]
        return stage_by_stage(images, partial(self._error, batch), parameters, scaler.get_scale() if scaler else 1.0)

    def _error(self, batch: Batch, x: Tensor) -> Tensor:
        with exact(x):
            truth, weight = self._truth(batch, x), batch.get("loss_weight")
            if callable(self.loss):
                if weight is not None:
                    raise unused("loss_weight", "a loss of your own gets only the images and the truths")
                return self.loss(x, truth).mean()  # type: ignore[arg-type, call-arg]
            if not self.global_step and _checks.checkable(x) and supervised.differ_in_scale(x, truth):
                supervised.check_units(self._call_for(batch), x, truth)
            weight = 1.0 if weight is None else supervised.checked_weight(weight, x, self._image_axes)
            return supervised.error(self.loss, x, truth, weight, self._image_axes)

    def _count(self, batch: Batch) -> int:
        """The samples of a batch that has just been solved."""
        return math.prod(batch["y"].shape[: -self._data_axes]) if hasattr(batch["y"], "shape") else 1

    def training_step(self, batch: Batch | list[Batch], index: int) -> Tensor:
        """The batch's loss, which is also logged as ``train_loss``."""
        seed, samples = mix(self.seed, self.global_step, index, self.global_rank), samples_of(batch, self._ignored)
        loss = torch.stack([self._loss(sample, seed + k) for k, sample in enumerate(samples)]).mean()
        self._check_finite("loss", loss)
        self.log("train_loss", loss, prog_bar=True, batch_size=1)
        count = sum(map(self._count, samples))
        self.log(EPOCH_LOSS, loss, logger=False, on_step=False, on_epoch=True, batch_size=count, sync_dist=True)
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
        self._judge("val", batch, index, dataloader_idx)

    def test_step(self, batch: Batch | list[Batch], index: int, dataloader_idx: int = 0) -> None:
        """Log ``test_loss``, and with a truth ``test_psnr`` and ``test_ssim``."""
        self._judge("test", batch, index, dataloader_idx)

    def _scored(self, batch: Any) -> Iterable[Batch]:
        """A loss that draws at random takes one sample at a time, so that its draws do not follow the batch's size."""
        samples = samples_of(batch, self._ignored)
        if self._self_supervised is None:
            return samples
        return [single for sample in samples for single in one_by_one(sample, self.A)]

    def _judge(self, stage: str, batch: Any, index: int, loader: int) -> None:
        """Log the scores as means over the samples that have them. A second loader's are ``val1_loss`` and so on."""
        self._judged = self._judged if index else 0
        for sample in self._scored(batch):
            x = self(sample)
            axes = self._image_axes
            scores = {"loss": self._loss(sample, mix(self.seed, self._judged), x).expand(x.shape[:-axes].numel())}
            if sample.get("x") is not None and (truth := self._truth(sample, x)).shape[-axes:] == x.shape[-axes:]:
                scores |= supervised.quality(x, truth, axes)
            for name, values in scores.items():
                options: dict[str, Any] = {"batch_size": len(values), "sync_dist": True, "add_dataloader_idx": False}
                self.log(f"{stage}{loader or ''}_{name}", values.mean(), prog_bar=True, **options)
            if (stage, loader, self._judged) == ("val", 0, 0) and self.trainer.is_global_zero:
                self._draw(sample, x)
            self._judged += 1

    def _draw(self, batch: Batch, x: Tensor) -> None:
        axes = self._image_axes
        if self.logger is None or self.trainer.fast_dev_run or self.trainer.sanity_checking or axes < 2:  # type: ignore[attr-defined]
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

    def _arguments(self) -> dict[str, Any]:
        arguments = {name: getattr(self, name) for name in _ARGUMENTS}
        return arguments | {"optimizer": self._optimizer_name, "ignore": self._ignored, "greedy": self.greedy}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store the module's arguments, so that ``load_from_checkpoint`` can build it again."""
        checkpoint[stored.KEY] = {name: stored.pack(value) for name, value in self._arguments().items()}
        checkpoint["diffrecon_format"] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Check the checkpoint's format, and that a resumed run keeps its solver, operator, loss and optimiser."""
        saved = stored.settings(checkpoint)
        upgrade_checkpoint(checkpoint)
        if self._trainer is not None and self.trainer.state.fn == "fit":
            both = [_spelt_out(settings) for settings in (saved, settings_of(self._arguments()))]
            check_resumed(both[0], both[1], ignore=["steps"])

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


def _spelt_out(settings: dict[str, Any]) -> dict[str, Any]:
    """A loss by its name is the same as one of its class with the usual settings."""
    loss = settings.get("loss")
    return settings | {"loss": settings_of(NAMED[loss]())} if isinstance(loss, str) and loss in NAMED else settings


def may_use_guide(solver: torch.nn.Module) -> bool:
    """A user's own solver may read ``problem.guide``."""
    solvers: list[Any] = [part for part in solver.modules() if isinstance(part, Solver)] or [solver]
    own = any(not type(part).__module__.startswith("diffrecon.") for part in solvers)
    entries = [getattr(solver, name) for name in ("forward", "iterate") if hasattr(solver, name)]
    return all(map(_accepts_guide, entries)) and (own or uses_guide(solver))


def _accepts_guide(method: Callable[..., Any]) -> bool:
    arguments = inspect.signature(method).parameters.values()
    return any(argument.name == "guide" or argument.kind is argument.VAR_KEYWORD for argument in arguments)
