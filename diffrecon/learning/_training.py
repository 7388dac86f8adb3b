"""The Lightning module."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor

from diffrecon import _checks, evaluation, plot
from diffrecon._settings import Setting
from diffrecon._tensors import last, safe_divide, square
from diffrecon.io._files import FORMAT_VERSION, check_version
from diffrecon.learning._held_out import held_out_loss
from diffrecon.learning._sources import mix
from diffrecon.operators import LinearOperator
from diffrecon.solvers import Solver

Batch = dict[str, Tensor]
LOSSES = ("mse", "l1", "psnr", "held-out")


class TrainingModule(lightning.LightningModule):
    """Trains a solver with Adam, on batches ``{"y": data, "x": truth}`` that may also hold a ``"background"``.

    It logs the loss, PSNR and SSIM, and draws sample images beside the logs. A loss or gradient that is not finite
    raises ``FloatingPointError`` before it reaches the weights.

    Args:
        solver: Any solver with parameters.
        A: The operator.
        loss: ``"mse"`` or ``"l1"``, relative to each truth, so that count levels weigh alike; ``"psnr"``;
            ``"held-out"``, which needs no truth; or a function of the images and the truths.
        learning_rate: For networks and filters. ``Learned`` settings, which are stored as logarithms, get 20 times
            this.
        steps: If given, the rate falls to zero along a cosine over this many steps.
        seed: For whatever a step draws at random.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> module = dr.learning.TrainingModule(dr.MLEM(5, relaxation=dr.Learned(1.0)), A)
    """

    def __init__(
        self,
        solver: Solver,
        A: LinearOperator,
        loss: str | Callable[[Tensor, Tensor], Tensor] = "mse",
        learning_rate: float = 2e-3,
        steps: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.solver, self.A, self.loss = solver, A, loss if callable(loss) else _checks.choice("loss", loss, LOSSES)
        self.learning_rate, self.seed = (
            _checks.positive("learning_rate", learning_rate),
            _checks.integer("seed", seed, 0),
        )
        self.steps = None if steps is None else _checks.integer("steps", steps)
        if not any(p.requires_grad for p in self.parameters()):
            raise ValueError(f"{type(solver).__name__} has nothing to learn; give it a dr.Learned setting or a network")

    def forward(self, batch: Batch) -> Tensor:
        return self.solver(batch["y"], self.A, background=batch.get("background"))

    def _loss(self, batch: Batch, seed: int, x: Tensor | None = None) -> Tensor:
        with torch.random.fork_rng([] if self.device.type == "cpu" else [self.device], device_type=self.device.type):
            torch.manual_seed(seed)
            if self.loss == "held-out":
                return (
                    held_out_loss(self.solver, batch["y"], self.A, batch.get("background"))
                    .mean()
                    .to(batch["y"].real.dtype)
                )
            if "x" not in batch:
                raise ValueError(f"loss={self.loss!r} needs true images x, and the data have none; use loss='held-out'")
            x, truth, axes = self(batch) if x is None else x, batch["x"], last(len(self.A.domain_shape))
        if callable(self.loss):
            return self.loss(x, truth).mean()
        size = torch.abs if self.loss == "l1" else square
        relative = safe_divide(size(x - truth).sum(axes), size(truth).sum(axes))
        return (10 * (relative + 1e-12).log10() if self.loss == "psnr" else relative).mean()

    def training_step(self, batch: Batch, index: int) -> Tensor:
        loss = self._loss(batch, mix(self.seed, self.global_step, index, self.global_rank))
        self._check_finite("loss", loss)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(batch["y"]))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:  # a loss scaler skips such steps by itself
            self._check_finite(
                "gradient", torch.stack([p.grad.norm() for p in self.parameters() if p.grad is not None])
            )

    def _check_finite(self, name: str, value: Tensor) -> None:
        if not value.isfinite().all():
            raise FloatingPointError(
                f"the {name} is not finite at step {self.global_step}, so training stopped and the last checkpoint "
                "stands; "
                "lower the learning rate, or check the data"
            )

    def validation_step(self, batch: Batch, index: int) -> None:
        x = self._judge("val", batch, index)
        if (
            index == 0
            and self.trainer.is_global_zero
            and self.logger is not None
            and x.ndim > 2
            and not self.trainer.sanity_checking
        ):
            folder = Path(self.logger.log_dir or ".") / "samples"
            folder.mkdir(parents=True, exist_ok=True)
            shown = ({"truth": batch["x"][0]} if "x" in batch else {}) | {f"epoch {self.current_epoch}": x[0].detach()}
            plot.images(shown).savefig(folder / f"epoch-{self.current_epoch:03d}.png")

    def test_step(self, batch: Batch, index: int) -> None:
        self._judge("test", batch, index)

    def _judge(self, stage: str, batch: Batch, index: int) -> Tensor:
        x, ndim = self(batch), len(self.A.domain_shape)
        scores = {"loss": self._loss(batch, mix(self.seed, index), x)}
        if "x" in batch and (batch["x"].abs().flatten(1).diff() != 0).any(1).all():
            scores["psnr"] = evaluation.psnr(x, batch["x"], ndim).mean()
            if ndim in (2, 3) and min(self.A.domain_shape) >= 11:
                scores["ssim"] = evaluation.ssim(x, batch["x"], ndim).mean()
        self.log_dict({f"{stage}_{k}": v for k, v in scores.items()}, prog_bar=True, batch_size=len(x), sync_dist=True)
        return x

    def configure_optimizers(self) -> Any:
        settings = [module.raw for module in self.modules() if isinstance(module, Setting) and module.given is not None]
        others = [p for p in self.parameters() if not any(p is raw for raw in settings)]
        groups: list[dict[str, Any]] = [{"params": others}, {"params": settings, "lr": 20 * self.learning_rate}]
        optimizer = torch.optim.Adam(groups, self.learning_rate)
        if (steps := self.steps) is None:
            return optimizer
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer,
            lambda k: min((k + 1) / min(30, steps / 10 + 1), 1) * (1 + math.cos(math.pi * min(k / steps, 1))) / 2,
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["diffrecon_format"] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint.get("diffrecon_format", FORMAT_VERSION))
