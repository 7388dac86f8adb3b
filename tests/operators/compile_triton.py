"""Builds a GPU binary for each launch that the public operators make, without running any."""

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import JITFunction, mangle_type

import diffrecon as dr
from diffrecon._kernels import backends
from diffrecon._kernels.gpu import launch
from tests.catalog import ANGLES, PROJECTORS, VOLUME


def build(kernel, *arguments, grid, warmup, num_warps, enable_fp_fusion, **constants):
    signature = {name: mangle_type(value) for name, value in zip(kernel.arg_names, arguments)}
    for name, value in zip(kernel.arg_names, arguments):
        if isinstance(value, int) and value == 1:  # as Triton's launcher does
            constants[name] = 1
    source = ASTSource(kernel, signature | dict.fromkeys(constants, "constexpr"), constants)
    for arch in (80, 90):
        options = {"num_warps": num_warps, "enable_fp_fusion": enable_fp_fusion}
        assert triton.compile(source, GPUTarget("cuda", arch, 32), options).asm["cubin"]
        print(f"{kernel.__name__} sm_{arch}")


def main():
    JITFunction.run, backends.choose, launch._INTERPRETED_BLOCK = build, lambda *_: "triton", launch._BLOCK
    cases = [
        ("parallel", 1, torch.float32),
        ("curved fan", 2, torch.float64),
        ("list mode", 1, torch.float32),
        ("cone", 4, torch.float32),
    ]
    for name, batch, dtype in cases:
        A = PROJECTORS[name](backend="triton")
        y = torch.ones(batch, *A.range_shape, dtype=dtype, requires_grad=True)
        A(A.H(y))
        if name != "list mode":
            dr.FBP()(y, A).sum().backward()
    dr.projector(dr.ConeBeam(torch.nn.Parameter(ANGLES), 6, 5.0, 60, 100), VOLUME)(
        torch.ones(VOLUME.shape)
    ).sum().backward()


if __name__ == "__main__":
    main()
