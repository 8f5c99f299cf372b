"""The registers and spills of the Triton kernels, read from their binaries. No GPU is needed."""

import re
import subprocess

import pytest

from tests.kernels.test_tree_kernels import compile_kernels
from tests.kernels.triton_support import TARGETS, compile_console

triton = pytest.importorskip("triton")


def resources(compiled, folder):
    """Registers a thread, and the bytes a thread keeps outside them."""
    if "cubin" not in compiled.asm:
        text, names = compiled.asm["amdgcn"], (r"\.vgpr_count:", r"\.private_segment_fixed_size:")
    else:
        binary = folder / "kernel.cubin"
        binary.write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary]
        text, names = subprocess.check_output(command, text=True), ("REG:", "STACK:")
    return [int(re.search(rf"{name}\s*(\d+)", text)[1]) for name in names]


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: str(target[1]))
@pytest.mark.parametrize("build", [compile_console, compile_kernels])
def test_registers_and_spills(benchmark, report, tmp_path, target, build):
    for name, compiled in benchmark.pedantic(build, (target,), rounds=1).items():
        registers, spilled = resources(compiled, tmp_path)
        report(f"{name}, {target[0]} {target[1]}", registers=registers, spilled_bytes=spilled)
