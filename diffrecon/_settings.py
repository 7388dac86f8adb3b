"""Real-valued settings that are fixed or learned."""

import math

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._modules import hold
from diffrecon._tensors import Array, held, match

_LOGARITHM = 60  # its exponential, times any sensible datum, stays finite in float32
_LOGIT = 14  # its sigmoid still differs from one in float32


class Learned:
    """Marks a setting as trainable. It stays inside its valid range while it trains.

    Args:
        initial: The starting value, in the setting's own units.
        per_iteration: Learn one value for each iteration of the solver, not one for all.

    Example:
        >>> solver = dr.ART(3, relaxation=dr.Learned(0.5, per_iteration=True))
        >>> solver.relaxation.value.detach()
        tensor([0.5000, 0.5000, 0.5000])
    """

    def __init__(self, initial: float, per_iteration: bool = False) -> None:
        self.initial = _checks.number("initial", initial)
        self.per_iteration = bool(per_iteration)

    def __repr__(self) -> str:
        return f"Learned({self.initial:g}{', per_iteration=True' if self.per_iteration else ''})"


Real = float | Learned | Tensor


class Setting(nn.Module):
    """A number, a ``Learned`` value or a tensor, behind one call: ``setting(iteration)``.

    Args:
        name: The argument's name, for messages.
        value: What the user passed. A tensor or ``nn.Parameter`` is used as it is; one axis means one value per
            iteration.
        low, high: The valid range. A ``Learned`` value is stored as its logarithm or logit in that range, so that
            one learning rate suits settings of any magnitude.
        closed: Whether a fixed value may lie on a bound.

    Example:
        >>> dr.solvers.Setting("step", 0.5, high=2)(iteration=0)
        0.5
    """

    raw: Tensor

    def __init__(self, name: str, value: Real, low: float = 0, high: float = math.inf, closed: bool = False) -> None:
        super().__init__()
        self.name, self.low, self.high = name, low, high
        self.given = value if isinstance(value, Learned) else None
        self.fixed: float | None = None
        if isinstance(value, Learned):
            above = _checks.number(f"a learned {name}", value.initial, low, high) - low
            if math.isinf(low):
                raw = value.initial
            else:
                raw = math.log(above if math.isinf(high) else above / (high - value.initial))
            self.raw = nn.Parameter(torch.tensor(float(raw)))
        elif isinstance(value, Tensor):
            if value.ndim > 1:
                raise ValueError(f"{name} must be one value or one per iteration, got shape {tuple(value.shape)}")
            for item in value.reshape(-1) if _checks.checkable(value) else ():
                _checks.number(name, item, low, high, closed=closed)
            if isinstance(value, nn.Parameter):
                self.raw = value
            else:
                self.register_buffer("raw", value, persistent=False)
        else:
            self.fixed = _checks.number(name, value, low, high, closed=closed)

    @property
    def value(self) -> float | Tensor:
        """The current value, or one for each iteration."""
        if self.fixed is not None:
            return self.fixed
        if self.given is None or math.isinf(self.low):
            return self.raw
        if math.isinf(self.high):
            return self.low + self.raw.clamp(-_LOGARITHM, _LOGARITHM).exp()
        return self.low + (self.high - self.low) * self.raw.clamp(-_LOGIT, _LOGIT).sigmoid()

    def forward(self, iteration: int = -1) -> float | Tensor:
        """The value for this iteration. If there is one for each, the last serves by default and beyond their end."""
        value = self.value
        if isinstance(value, Tensor) and value.ndim:
            return value[min(iteration, len(value) - 1)]
        return value

    def extra_repr(self) -> str:
        value = self.value
        values = value.detach().reshape(-1).tolist() if isinstance(value, Tensor) else [value]
        return ", ".join(f"{v:.4g}" for v in values)


def unroll(setting: Setting, iterations: int) -> None:
    """Give a per-iteration setting its length, once the solver is known."""
    if setting.fixed is not None:
        return
    if setting.given is not None and setting.given.per_iteration and setting.raw.ndim == 0:
        setting.raw = nn.Parameter(setting.raw.detach().repeat(iterations))
    elif setting.raw.ndim and 1 < len(setting.raw) < iterations:
        raise ValueError(
            f"{setting.name} holds values for {len(setting.raw)} iterations, got iterations={iterations}; "
            "build it anew for this solver"
        )


def varies(setting: Setting) -> bool:
    """Whether it has a value for each iteration."""
    return setting.fixed is None and setting.raw.numel() > 1


class Field(nn.Module):
    """A setting that may also be a whole array, with one value for each pixel or datum."""

    values: Tensor | None

    def __init__(self, name: str, value: Real | Array, low: float = 0, closed: bool = False) -> None:
        super().__init__()
        self.name, self.setting, values = name, None, None
        if isinstance(value, (Learned, int, float)):
            self.setting = Setting(name, value, low, closed=closed)
        else:
            values = held(name, value)
            _checks.finite(name, values)
            if math.isfinite(low) and _checks.checkable(values):
                _checks.number(f"each value in {name}", values.min(), low, closed=closed)
        hold(self, "values", values)

    def forward(self, like: Tensor, shape: tuple[int, ...], iteration: int = -1) -> Tensor:
        """A tensor that broadcasts against ``(..., *shape)``, on the device and in the precision of ``like``."""
        if self.values is None:
            return like.real.new_ones(()) * self.setting(iteration)  # type: ignore[misc]
        _checks.broadcasts(self.name, self.values, shape)
        if self.values.ndim > len(shape) and like.shape[-len(shape) :] == shape:
            _checks.batches({"the image": like.shape[: -len(shape)], self.name: self.values.shape[: -len(shape)]})
        return match(self.values, like)
