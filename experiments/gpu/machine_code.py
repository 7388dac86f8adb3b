"""Every launch compiled as Triton's launcher would, and what its loops hold. It prints one line of JSON for each.

Run ``python -m experiments.gpu.machine_code ARCH SIDE BATCH[:DTYPE[:WORD]] ...``, without ``TRITON_INTERPRET``.
A word chooses the cases that have it in their names.
"""

import collections
import gc
import itertools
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
Code = list[tuple[int, str, str]]  # each instruction's address, name and operands


def as_on_a_gpu() -> None:
    """Send tensors on the CPU to the Triton kernels, in a GPU's blocks."""
    backends.fastest = backends.choose = lambda *_: "triton"
    launch._INTERPRETED_BLOCK, fused._WORTH_FUSING = None, 0


def _read_with(tool: str, binary: bytes, *options: str) -> str:
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary)
        file.flush()
        return subprocess.run([_TOOLS / tool, *options, file.name], capture_output=True, text=True, check=True).stdout


def _text_of(binary: bytes) -> bytes:
    """The instructions alone, from a kernel's ELF file."""
    (section,) = re.findall(
        r"(?m)^ +\w+ +(\w+) +(\w+) .* PROGBITS .* \.text\.", _read_with("cuobjdump", binary, "-elf")
    )
    offset, size = (int(number, 16) for number in section)
    return binary[offset : offset + size]


def _disassembled(texts: list[bytes], architecture: str) -> list[Code]:
    """In one call, since the disassembler takes longer to start than to read thirty kernels."""
    listing = _read_with("nvdisasm", b"".join(texts), "--binary", f"SM{architecture}")
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@\S+\s+)?([A-Z0-9]+)([^;]*);", listing)
    code = [(int(address, 16), name, rest) for address, name, rest in lines]
    borders = itertools.accumulate(map(len, texts), initial=0)
    return [[line for line in code if start <= line[0] < end] for start, end in itertools.pairwise(borders)]


def _loops(code: Code) -> list[dict[str, int]]:
    """How often each instruction stands in each loop. A loop is a jump backward."""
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
        self.facts: list[dict[str, Any]] = []
        self.texts: list[bytes] = []

    def launch(self, kernel: Any, *arguments: Any, grid: Any, warmup: bool, **constants: Any) -> None:
        bind = create_function_from_signature(kernel.signature, kernel.params, self.backend)
        bound, hints, options = bind(*arguments, **constants)
        if (key := (kernel.src, str(hints))) in self.seen:
            return
        self.seen.add(key)
        options, *parts = kernel._pack_args(self.backend, constants, bound, hints, options)
        binary = triton.compile(ASTSource(kernel, *parts), self.target, vars(options)).asm["cubin"]
        resources = _read_with("cuobjdump", binary, "-res-usage")
        usage = {name: int(size) for name, size in re.findall(r"([A-Z]+):(\d+)", resources)}
        flags = [name for name, value in constants.items() if value is True]
        facts = {"kernel": kernel.__name__, "flags": flags, "registers": usage["REG"]}
        self.facts.append(self.label | facts | {"spilled": usage["STACK"] + usage["LOCAL"]})
        self.texts.append(_text_of(binary))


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
    for facts, code in zip(compiler.facts, _disassembled(compiler.texts, architecture)):
        print(json.dumps(facts | {"loops": _loops(code)}))


if __name__ == "__main__":
    gc.set_threshold(50_000)  # the compiler makes many short-lived objects
    main(*sys.argv[1:])
