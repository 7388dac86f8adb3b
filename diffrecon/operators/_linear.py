"""The operator interface."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._kernels.rows import Rows
from diffrecon._modules import hold, shallow_copy
from diffrecon._tensors import Array, as_tensor, exact, last, match, precise, root
from diffrecon.operators._basis import sample
from diffrecon.operators._transpose import check_linear, kind_of_images, pull_back

Views = slice | Tensor
Shapes = Mapping[str, tuple[int, ...] | None]


def check_matrix_size(count: int, build: Callable[[Tensor], Rows]) -> None:
    """Judge a sparse matrix of ``count`` rows from a sample of them, before it is built."""
    if count > 4096:
        rows = torch.randint(count, (256,), generator=torch.Generator().manual_seed(0), device="cpu")
        entries = len(build(rows).values) * count / len(rows)
        what = f"a matrix of about {entries:,.0f} entries, with its transpose,"
        _checks.fits_memory(what, 28 * entries, "model='joseph' marches along the rays and stores no matrix")


class LinearOperator(nn.Module):
    """A linear map with an exact transpose: ``A(x)`` and ``A.H(y)``. Any leading dimensions are a batch.

    Subclass it with ``forward``, and the transpose, the solvers, subsets and algebra (``A @ B``, ``A + B``,
    ``weights * A``) follow. Define ``adjoint`` too if ``forward`` is not plain torch, or to halve the transpose's cost.

    Args:
        domain_shape: The shape of one image.
        range_shape: The shape of one scan's data. Its first axis holds the views.

    Example:
        >>> class Total(dr.LinearOperator):
        ...     def forward(self, x):
        ...         return x.sum(-1)
        ...     def adjoint(self, y):
        ...         return y[..., None].expand(*y.shape, self.domain_shape[-1])
        >>> Total((2, 3), (2,))(torch.ones(2, 3))
        tensor([3., 3.])
    """

    __array_ufunc__ = None  # so that ``array * A`` reaches __rmul__
    _anchor: Tensor
    _lists_events = False  # whether the data are list-mode events
    _model = "joseph"  # what the unknowns stand for

    def __init__(self, domain_shape: Sequence[int], range_shape: Sequence[int]) -> None:
        super().__init__()
        self.domain_shape = tuple(_checks.integer("each size in domain_shape", n) for n in domain_shape)
        self.range_shape = tuple(_checks.integer("each size in range_shape", n, 0) for n in range_shape)
        self.register_buffer("_anchor", torch.empty(0), persistent=False)  # follows .to()
        self._cache: dict[Any, Any] = {}

    def forward(self, x: Tensor) -> Tensor:
        """Map ``(..., *domain_shape)`` to ``(..., *range_shape)``. Override this, and call ``A(x)``."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """The conjugate transpose of ``forward``, by default from autograd. Override this, and call ``A.H(y)``."""
        if type(self).forward is LinearOperator.forward:
            raise NotImplementedError(f"{type(self).__name__} must define forward(x)")
        batch = torch.broadcast_shapes(y.shape[: -len(self.range_shape)], self._batch_shape(y))
        zero = y.real.new_zeros(*batch, *self.domain_shape)
        if "images" not in self._cache:
            self._cache["images"] = kind_of_images(self.forward, zero)
        kind = self._cache["images"]
        if kind == "complex" or (kind == "either" and (y.is_complex() or self._complex(y))):
            zero = zero.to(torch.promote_types(zero.dtype, torch.complex64))
        if not self._cache.get("linear"):
            self._cache["linear"] = check_linear(type(self).__name__, self.forward, zero)
        return pull_back(self.forward, zero, y, self._learns())

    def __call__(self, x: Array) -> Tensor:
        name = "y" if isinstance(self, _algebra.Adjoint) else "x"
        x = as_tensor(name, x)
        _checks.trailing_shape(name, x, self.domain_shape)
        if torch._C._is_any_autocast_enabled() or torch.is_autocast_enabled("cpu"):
            with exact(x):
                result = super().__call__(x)
        else:
            result = super().__call__(x)
        batch = x.shape[: -len(self.domain_shape)]
        if batch and result.shape[: -len(self.range_shape)] != batch:
            _checks.batches({name: batch, "the operator": self._batch_shape(x)})
        return result

    def replace(self, **changes: Any) -> "LinearOperator":
        """The operator with other physics. It shares its tables and kernels with this one, so each batch can have one.

        Projectors take ``attenuation``, ``normalization`` and ``resolution``, list mode also ``events``, SPECT only
        ``attenuation``, and MRI ``mask``, ``coil_maps`` and ``t2``. Each may have a batch, and None removes it.
        """
        self._check_replaceable(changes)
        other = self._shallow_copy()
        other._change(changes)
        return other

    def replaceable(self) -> Shapes:
        """What ``replace`` takes, each with the shape of one sample's array, or None if it has no fixed one.

        Override it to name attributes of your own operator, or what the operators inside it take. If you override
        ``replace`` instead, its named arguments serve.
        """
        arguments = inspect.signature(self.replace).parameters.values()
        return {argument.name: None for argument in arguments if argument.kind is not argument.VAR_KEYWORD}

    def _check_replaceable(self, changes: Mapping[str, Any]) -> None:
        names = self.replaceable()
        for name in changes:
            if name not in names:
                offer = f"it takes {', '.join(names)}" if names else "its replaceable() names nothing"
                hint = _checks.suggestion(name, names)
                raise ValueError(f"{type(self).__name__} has no {name} to replace: {offer}{hint}")

    def _change(self, changes: Mapping[str, Any]) -> None:
        """Make the changes to this fresh copy: to its own attributes, or else to the operators inside it."""
        for name, value in changes.items():
            if name in self._parameters or name in self._buffers:
                hold(self, name, None if value is None else as_tensor(name, value))
            elif hasattr(self, name):
                setattr(self, name, value)
            elif not any(name in part.replaceable() for part in parts_of(self).values()):
                raise ValueError(f"{type(self).__name__}.replaceable() names {name}, but it holds no such attribute")
        inner = {name: value for name, value in changes.items() if not hasattr(self, name)}
        for key, part in parts_of(self).items():
            if taken := {name: value for name, value in inner.items() if name in part.replaceable()}:
                self._modules[key] = part.replace(**taken)

    @property
    def H(self) -> "LinearOperator":
        """The conjugate transpose, as an operator."""
        return _algebra.Adjoint(self)

    def subset(self, views: slice | Sequence[int] | Array) -> "LinearOperator":
        """The operator of some views only: ``A.subset(views)(x)`` is ``A(x)`` indexed on its first data axis."""
        count = self.range_shape[0]
        if isinstance(views, slice) and (views.step or 1) > 0:
            return self._subset(slice(*views.indices(count)))
        try:
            chosen = views if isinstance(views, slice) else torch.as_tensor(views).cpu().numpy()
            index = torch.tensor(torch.arange(count, device="cpu").numpy()[chosen], device="cpu").reshape(-1)
        except IndexError as error:
            raise ValueError(f"views must be a slice, a mask or indices below {count}: {error}") from None
        return self._subset(index)

    def sensitivity(self, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
        """``A.H(1)``: each pixel's weight summed over all data."""
        return self._shared_sensitivity(self._like(dtype, device)).clone()

    def norm(self, iterations: int = 30) -> Tensor:
        """The largest singular value, by power iteration; one per sample if the operator is batched."""
        return self._shared_norm(self._like(), iterations).clone()

    @torch.no_grad()
    def check(self) -> None:
        """Raise ValueError if the shapes, the batches or the transpose are wrong. Run it on an operator of your own."""
        random, like = torch.Generator().manual_seed(0), precise(self._like())
        batch = (2, *self._batch_shape(like))
        kind = torch.complex128 if self(like.new_zeros(self.domain_shape)).is_complex() else torch.float64
        x, y = (
            match(torch.randn(*batch, *s, generator=random, dtype=kind, device="cpu"), like)
            for s in (self.domain_shape, self.range_shape)
        )
        for name, result, other, alone in (
            ("forward", self(x), y, self(x[1])),
            ("adjoint", self.H(y), x, self.H(y[1])),
        ):
            if result.shape != other.shape or not torch.allclose(
                result[1], alone, atol=1e-4 * float(alone.abs().max())
            ):
                raise ValueError(
                    f"{name} must map each sample by itself, to shape {tuple(other.shape)} here; got "
                    f"{tuple(result.shape)}"
                )
        left, right = (self(x).conj() * y).sum(), (x.conj() * self.H(y)).sum()
        if not (left - right).abs() <= 1e-4 * self(x).norm():
            raise ValueError(
                f"adjoint must be the conjugate transpose of forward, got <Ax, y> = {left:.6g} and <x, A.H y> = "
                f"{right:.6g}"
            )

    def to_sparse(self, dtype: torch.dtype | None = None) -> Tensor:
        """The matrix as a CSR tensor on the CPU, with rows and columns in flattened order."""
        every, dtype = torch.arange(math.prod(self.range_shape), device="cpu"), dtype or self._anchor.dtype
        check_matrix_size(len(every), lambda rows: self._rows(rows, dtype))
        return self._rows(every, dtype).to_torch()

    def to_image(self, x: Array, factor: int = 1) -> Tensor:
        """The function that coefficients ``x`` stand for in the image model, on a grid ``factor`` times as fine."""
        x = as_tensor("x", x)
        _checks.trailing_shape("x", x, self.domain_shape)
        return sample(self._model, x, len(self.domain_shape), _checks.integer("factor", factor))

    def __matmul__(self, other: Any) -> Any:
        return _algebra.Composition(self, other) if isinstance(other, LinearOperator) else self(other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _algebra.Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def __neg__(self) -> "LinearOperator":
        return -1.0 * self

    def __rmul__(self, weights: float | Array) -> "LinearOperator":
        return NotImplemented if isinstance(weights, LinearOperator) else _algebra.Weighted(weights, self)

    def __mul__(self, factor: float) -> "LinearOperator":
        if isinstance(factor, LinearOperator) or getattr(factor, "ndim", 0) > 0:
            raise TypeError("A * factor takes one number; write weights * A to weight the data, or A @ B to compose")
        return factor * self

    def __truediv__(self, divisor: float) -> "LinearOperator":
        return self * (1 / divisor)

    def extra_repr(self) -> str:
        return f"{self.domain_shape} -> {self.range_shape}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}

    def _like(self, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
        return self._anchor.to(device or self._anchor.device, dtype or self._anchor.dtype)

    def _tensors(self) -> list[Tensor]:
        return list(itertools.chain(self.parameters(), self.buffers()))

    def _learns(self) -> bool:
        return any(t.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(t) for t in self._tensors())

    def _cached(self, name: Any, like: Tensor, compute: Callable[[], Any]) -> Any:
        """Remember a result for as long as it cannot have changed and needs no gradient."""
        if not _checks.readable(like) or torch._C._are_functorch_transforms_active() or self._learns():
            return compute()
        tensors = self._tensors()
        stamp = [(id(t), 0 if t.is_inference() else t._version) for t in tensors]
        key = (name, like.dtype, like.device)
        if (entry := self._cache.get(key)) is None or entry[0] != stamp:
            with torch.inference_mode(False), torch.autocast(like.device.type, enabled=False):
                entry = self._cache[key] = (stamp, compute(), tensors)  # holding the tensors keeps their ids unique
        return entry[1]

    def _shared_sensitivity(self, like: Tensor) -> Tensor:
        return self._cached("sensitivity", like, lambda: self._sensitivity(like))

    def _sensitivity(self, like: Tensor) -> Tensor:
        return self.H(like.new_ones(self.range_shape))

    def _shared_norm(self, like: Tensor, iterations: int = 30) -> Tensor:
        def compute() -> Tensor:
            x = torch.rand(self.domain_shape, generator=torch.Generator().manual_seed(0), device="cpu").to(like)
            with torch.no_grad():
                for _ in range(iterations):
                    x = self.H(self(x))
                    size = torch.linalg.vector_norm(x, dim=last(len(self.domain_shape)), keepdim=True)
                    x = x / size.clamp_min(torch.finfo(size.dtype).tiny)
            return root((x.conj() * self.H(self(x))).real.sum(last(len(self.domain_shape))))

        return self._cached(("norm", iterations), like, compute)

    def _subset(self, views: Views) -> "LinearOperator":
        return _algebra.Selection(self, views)

    def _kept_subset(self, views: Views, build: Callable[[], "LinearOperator"]) -> "LinearOperator":
        """Solvers ask for the same slices at every call, so those are remembered."""
        if isinstance(views, slice):
            return self._cached((views.start, views.stop, views.step), self._anchor, build)
        return build()

    def _shallow_copy(self) -> Self:
        """A copy that shares tensors and submodules, and remembers no results."""
        other = shallow_copy(self)
        other._cache = {}
        return other

    def _dense_rows(self, rows: Tensor, like: Tensor) -> Tensor:
        """Rows of the matrix, ``(..., len(rows), pixels)``, differentiable and on any device."""
        units = like.new_zeros(len(rows), math.prod(self.range_shape)).scatter(1, rows.to(like.device)[:, None], 1)
        batch = self._batch_shape(like)
        units = units.view(-1, *(1,) * len(batch), *self.range_shape).expand(-1, *batch, *self.range_shape)
        return self.H(units).flatten(1 + len(batch)).movedim(0, -2).conj()

    def _batch_shape(self, like: Tensor) -> tuple[int, ...]:
        """The batch that the operator brings by itself, such as one attenuation map per sample."""

        def probe() -> tuple[int, ...]:
            zero = like.new_zeros(self.domain_shape)
            if like.is_complex() and kind_of_images(self.forward, zero.real) == "real":
                zero = zero.real
            return tuple(self(zero).shape[: -len(self.range_shape)])

        if (shape := self._cache.get("batch")) is None:
            with torch.no_grad():
                shape = self._cache["batch"] = probe()
        return shape

    def _complex(self, like: Tensor) -> bool:
        """Whether the matrix has complex entries."""
        parts = parts_of(self).values()
        return any(t.is_complex() for t in self._tensors()) or any(part._complex(like) for part in parts)

    @property
    def _lists_rows(self) -> bool:
        """Whether ``_rows`` is cheap. If not, each row costs a whole back-projection."""
        return False

    def _rows(self, rows: Tensor, dtype: torch.dtype) -> Rows:
        """Rows of the matrix on the CPU, outside autograd."""
        like = self._like(dtype)
        if batch := self._batch_shape(like):
            raise ValueError(f"a matrix needs an operator without a batch, got one with batch shape {batch}")
        size = max(1, (1 << 22) // max(math.prod(self.domain_shape), math.prod(self.range_shape)))
        with torch.no_grad():
            return Rows.join([Rows.from_dense(self._dense_rows(part, like).cpu()) for part in rows.split(size)])


def parts_of(operator: LinearOperator) -> dict[str, LinearOperator]:
    """The operators that one holds directly, by name."""
    return {name: part for name, part in operator._modules.items() if isinstance(part, LinearOperator)}


from diffrecon.operators import _algebra  # noqa: E402  # it subclasses LinearOperator
