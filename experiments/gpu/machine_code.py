"""Every launch compiled as Triton's launcher would, and what its loops hold. It prints one line of JSON for each.

Run ``python -m experiments.gpu.machine_code ARCH SIDE BATCH[:DTYPE[:WORD]] ...``, without ``TRITON_INTERPRET``.
A word chooses the cases that have it in their names.
"""

import collections
import gc
import json
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from diffrecon._kernels import backends, fused
from diffrecon._kernels.gpu import launch
from diffrecon.cli._kernel_cases import CASES, Trial

_TOOLS = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"


def as_on_a_gpu() -> None:
    """Send tensors on the CPU to the Triton kernels, in a GPU's blocks."""
    backends.fastest = backends.choose = lambda *_: "triton"
    launch._INTERPRETED_BLOCK, fused._WORTH_FUSING = None, 0


def _dump(binary: bytes, what: str) -> str:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary)
        file.flush()
        command = [_TOOLS / "cuobjdump", what, file.name]
        return subprocess.run(command, env={"PATH": str(_TOOLS)}, capture_output=True, text=True, check=True).stdout


def _loops(binary: bytes) -> list[dict[str, int]]:
    """How often each instruction stands in each loop. A loop is a jump backward."""
    listing = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@\S+\s+)?([A-Z0-9]+)([^;]*);", _dump(binary, "-sass"))
    code = [(int(address, 16), name, rest) for address, name, rest in listing]
    jumps = [(int(re.findall(r"0x\w+", rest)[-1], 16), address) for address, name, rest in code if name == "BRA"]
    spans = [(first, last) for first, last in jumps if first < last]
    loops = []
    for first, last in spans:
        counts = collections.Counter(name for address, name, _ in code if first <= address <= last)
        holds_another = any(first <= a and b <= last and (a, b) != (first, last) for a, b in spans)
        loops.append({"instructions": counts.total(), "innermost": not holds_another, **counts})
    return loops


class _Compiler:
    def __init__(self, architecture: int) -> None:
        self.target = GPUTarget("cuda", architecture, 32)
        self.backend, self.seen, self.label = make_backend(self.target), set(), {}

    def launch(self, kernel: Any, *arguments: Any, grid: Any, warmup: bool, **constants: Any) -> None:
        bind = create_function_from_signature(kernel.signature, kernel.params, self.backend)
        bound, hints, options = bind(*arguments, **constants)
        if (key := (kernel.src, str(hints))) in self.seen:
            return
        self.seen.add(key)
        options, *parts = kernel._pack_args(self.backend, constants, bound, hints, options)
        binary = triton.compile(ASTSource(kernel, *parts), self.target, vars(options)).asm["cubin"]
        usage = {name: int(size) for name, size in re.findall(r"([A-Z]+):(\d+)", _dump(binary, "-res-usage"))}
        flags = [name for name, value in constants.items() if value is True]
        facts = {"kernel": kernel.__name__, "flags": flags, "registers": usage["REG"], "loops": _loops(binary)}
        print(json.dumps(self.label | facts | {"spilled": usage["STACK"] + usage["LOCAL"]}), flush=True)


def main(architecture: str, side: str, *batches: str) -> None:
    compiler = _Compiler(int(architecture))
    JITFunction.run = lambda *arguments, **constants: compiler.launch(*arguments, **constants)
    as_on_a_gpu()
    warnings.simplefilter("ignore")
    for given in batches:
        batch, dtype, word = (*given.split(":"), "", "")[:3]
        trial = Trial(int(side), int(batch), "auto", torch.device("cpu"), getattr(torch, dtype or "float32"))
        for name in (name for name in CASES if word in name):
            compiler.label = {"case": name, "batch": int(batch)}
            CASES[name][1](trial)()


if __name__ == "__main__":
    gc.set_threshold(50_000)  # the compiler makes many short-lived objects
    main(*sys.argv[1:])
