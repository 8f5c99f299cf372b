"""What the Triton tests share."""

import os
import subprocess
import sys
from pathlib import Path

# (backend, architecture, warp size), the arguments of triton.backends.compiler.GPUTarget
TARGETS = [("cuda", 80, 32), ("cuda", 90, 32), ("hip", "gfx942", 64)]


def run_interpreted(function, *arguments):
    """Calls a module-level function of a test file under Triton's interpreter, with literal arguments.

    The interpreter is chosen when triton is imported, so this takes a new process.
    """
    path, name = function.__code__.co_filename, function.__name__
    program = f"import runpy; runpy.run_path({path!r})[{name!r}](*{arguments!r})"
    finished = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr


def compile_console(target):
    """The emulator's kernels, compiled for one of TARGETS with the options they are launched with."""
    import triton
    from triton.backends.compiler import GPUTarget

    from torchrl_stm.atari.builds import triton_kernels

    words = dict.fromkeys(("rom", "commands", "rows", "columns"), "*i32")
    scalars = dict.fromkeys((*triton_kernels._SCALARS, "pool", "count", "lanes"), "i32")
    kernels = {triton_kernels.warp_kernel: 1, triton_kernels.shrink_kernel: 4}
    if target[0] == "cuda":
        kernels[triton_kernels.lane_kernel] = 1
    compiled = {}
    for kernel, warps in kernels.items():
        types = {name: (words | scalars).get(name, "*u8") for name in kernel.arg_names}
        aligned = {(i,): [["tt.divisibility", 16]] for i, name in enumerate(types) if name not in scalars}
        source = triton.compiler.ASTSource(kernel, types, attrs=aligned)
        options = {"num_warps": warps, "enable_fp_fusion": False}
        compiled[kernel.__name__] = triton.compile(source, GPUTarget(*target), options)
    return compiled
