"""A device that stands in for a GPU. Its tensors keep their values on the host, and it notes what a GPU would do.

Like CUDA, it refuses an operation that mixes devices. Importing this module changes torch for the whole process.
"""

import collections
import contextlib
import functools
import importlib
import pkgutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import diffrecon
from diffrecon import _tensors
from diffrecon._kernels import backends, fused

torch.utils.backend_registration._setup_privateuseone_for_python_backend("standin")
torch.standin.get_amp_supported_dtype = lambda: [torch.bfloat16]
torch.standin.device = lambda index: contextlib.nullcontext()
torch.standin.get_rng_state = lambda device=None: torch.empty(0)  # it draws from the host's generator
torch.standin.set_rng_state = lambda state, device=None: None
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("standin", 0)

_PACKAGE = Path(diffrecon.__file__).parent
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
#: Their result's size, or an error that they may raise, depends on values.
_WAITING = {"_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "_unique2", "unique_dim"}
_WAITING |= {"linalg_pinv", "_linalg_svd", "_linalg_eigh", "_linalg_check_errors", "bincount"}
#: CUDA refuses these in torch's deterministic mode.
_UNREPEATABLE = {"grid_sampler_2d_backward", "grid_sampler_3d_backward", "max_pool3d_with_indices_backward", "histc"}
_UNREPEATABLE |= {"upsample_bicubic2d_backward", "upsample_linear1d_backward", "avg_pool3d_backward", "kthvalue"}
_UNREPEATABLE |= {"_adaptive_avg_pool2d_backward", "_adaptive_avg_pool3d_backward", "reflection_pad2d_backward"}
_FREE = {"detach", "_unsafe_view", "empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}

#: How often each "launch", "upload" or "wait" happened. The last two come with their place in the package.
events: collections.Counter[str] = collections.Counter()


def _note(kind: str) -> None:
    frame: Any = sys._getframe()
    while frame and not (
        frame.f_code.co_filename.startswith(str(_PACKAGE)) and "_tensors" not in frame.f_code.co_filename
    ):
        frame = frame.f_back
    place = f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}" if frame else "autograd"
    events[f"{kind} in {place}"] += 1


class Remote(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held: Tensor) -> "Remote":
        if held.dtype in (torch.float64, torch.complex128) and not _tensors.has_float64(DEVICE):
            raise TypeError("this device has no float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        tensor.held = held.resolve_conj().resolve_neg() if held.is_conj() or held.is_neg() else held
        return tensor

    def __repr__(self) -> str:
        return f"Remote({self.held})"

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def new_tensor(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.held.new_tensor(*args, **kwargs).to(DEVICE)

    @classmethod
    def __torch_dispatch__(cls, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _run(operation, args, kwargs or {})


def _unwrapped(value: Any, seen: list[Tensor]) -> Any:
    kind = type(value)  # as isinstance is slow for tensors
    if kind is Remote:
        seen.append(value)
        return value.held
    if kind in (list, tuple):
        return [_unwrapped(item, seen) for item in value]
    if kind not in (int, float, bool) and isinstance(value, Tensor):
        seen.append(value)
    return value


@functools.cache
def _is_in_place(name: str) -> bool:
    """As ``add_`` and ``__irshift__`` are, and ``__rshift__`` is not."""
    return name.startswith("__i") if name.startswith("__") else name.endswith("_")


def _account(name: str, args: Any, tensors: list[Tensor], stays: bool) -> None:
    local = [t for t in tensors if type(t) is not Remote]
    if name in ("_to_copy", "copy_"):
        if not stays or local:
            _note("upload" if stays else "wait")
    elif name in _INDEXING and isinstance(args[0], Remote):
        if any(t.ndim for t in local):
            _note("upload")
        if any(index is not None and index.dtype == torch.bool for index in args[1]):
            _note("wait")
    elif len(local) < len(tensors) and (any(t.ndim for t in local) or (_is_in_place(name) and not stays)):
        raise RuntimeError(f"{name} mixes devices")
    elif name in _WAITING:
        _note("wait")


def _run(operation: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    if not operation.__name__.startswith(("linalg", "_linalg")):
        return _run_on_the_host(operation, args, kwargs)
    # Torch comes here with lazy conjugation off, but linear algebra, such as pinv, uses it inside.
    with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
        return _run_on_the_host(operation, args, kwargs)


def _run_on_the_host(operation: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    name, tensors = operation.overloadpacket.__name__, []
    plain, options = _unwrapped(args, tensors), {key: _unwrapped(value, tensors) for key, value in kwargs.items()}
    target, in_place = options.get("device"), _is_in_place(name)
    comes = Remote in map(type, tensors)
    stays = isinstance(tensors[0], Remote) if in_place else comes if target is None else target.type == DEVICE.type
    if not (comes or stays):
        return operation(*args, **kwargs)
    if name == "_to_copy" and options.get("dtype") == torch.float64 and comes and not _tensors.has_float64(DEVICE):
        raise TypeError("this device cannot convert to float64, even on the way to the host")
    is_unrepeatable = name in _UNREPEATABLE or operation == torch.ops.aten.median.dim
    if is_unrepeatable and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} does not have a deterministic implementation")
    _account(name, args, tensors, stays)
    events["launch"] += not operation.is_view and name not in _FREE
    if target is not None:
        options["device"] = torch.device("cpu")
    result = (torch.zeros if name == "_efficientzerotensor" else operation)(*plain, **options)
    if "empty" in name:
        result.fill_(1)  # a launch that is only counted leaves its results as they are
    if in_place:
        return _same_as(args[0])
    if isinstance(result, (list, tuple)):
        return type(result)(Remote(t) if isinstance(t, Tensor) else t for t in result)
    return Remote(result) if stays and isinstance(result, Tensor) else result


def _same_as(tensor: Any) -> Any:
    """An operation such as ``squeeze_`` changes the shape of the held tensor alone."""
    if isinstance(tensor, Remote) and tensor.shape != tensor.held.shape:
        with torch.utils._mode_utils.no_dispatch():
            tensor.as_strided_(tensor.held.shape, tensor.held.stride())
    return tensor


class _Factories(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing is compiled here, and the guard against it costs a fifth of the time

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _run(operation, args, kwargs or {})


def _by_way_of_the_host(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Tensors from Python's numbers are made on the host and uploaded, as on a GPU."""

    def literal(data: Any, *args: Any, **kwargs: Any) -> Tensor:
        if not isinstance(data, Tensor) and torch.device(kwargs.get("device") or "cpu").type == DEVICE.type:
            return make(data, *args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return make(data, *args, **kwargs)

    return literal


@contextlib.contextmanager
def switched_on() -> Iterator[None]:
    literals = {name: _by_way_of_the_host(getattr(torch, name)) for name in ("tensor", "as_tensor")}
    with _Factories(), mock.patch.multiple(torch, **literals):
        yield


def _count_launch(kernel: Any, count: int, groups: int, *arguments: Any, **constants: Any) -> None:
    if not all(isinstance(a, Remote) and a.is_contiguous() for a in arguments if isinstance(a, Tensor)):
        raise RuntimeError(f"{kernel} got a tensor that is on the host, or is not contiguous")
    events["launch"] += 1


def like_cuda() -> None:
    """Take Triton's path, but only count its launches. Their results stay unwritten."""
    fastest, choose = backends.fastest, backends.choose
    backends.fastest = lambda device: "triton" if device.type == DEVICE.type else fastest(device)
    backends.choose = lambda name, device: "triton" if device.type == DEVICE.type else choose(name, device)
    fused._PLAIN, fused._is_watched = (*fused._PLAIN, Remote), lambda: False
    for module in pkgutil.iter_modules([str(_PACKAGE / "_kernels" / "gpu")], "diffrecon._kernels.gpu."):
        vars(importlib.import_module(module.name))["launch"] = _count_launch


def like_mps() -> None:
    """Take plain torch's path, with true values, and refuse float64."""
    _tensors._SINGLE_PRECISION.add(DEVICE.type)
