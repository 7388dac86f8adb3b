"""The private names of torch that the library needs. Check these first when a new torch is released."""

import torch
from torch._subclasses.fake_tensor import is_fake as is_fake

EXTENSION = torch._C.__file__  # which links to torch's OpenMP runtime
DispatchKey, exclude_dispatch_key = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
dispatch_modes = torch._C._len_torch_dispatch_stack
any_autocast = torch._C._is_any_autocast_enabled
cpu_has_bfloat16 = torch.cpu._is_avx512_bf16_supported

# Under ``torch.func``'s transforms, such as ``vmap`` and ``grad``, tensors are wrapped.
transforms_active = torch._C._are_functorch_transforms_active
is_wrapped, unwrapped = torch._C._functorch.is_functorch_wrapped_tensor, torch._C._functorch.get_unwrapped
is_batched, is_legacy_batched = torch._C._functorch.is_batchedtensor, torch._C._functorch.is_legacy_batchedtensor


def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0
