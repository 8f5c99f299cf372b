"""Makes a `rom` whose entries lead to machine code."""

from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba.core.registry import cpu_target

from torchrl_stm.atari.builds.recompiler.compiler import MachineCode, Target, target_machine
from torchrl_stm.atari.builds.recompiler.program import SYMBOL
from torchrl_stm.atari.console import rom_layout as table

_ENGINES: list[Any] = []  # they own the machine code, which a running launch may be in


def target_name() -> Target:
    """What Numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()


def link(rom: np.ndarray, code: MachineCode) -> np.ndarray:
    """A copy of `rom` with which the CPU build, in this process, runs `code`."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(target_name()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.binary.tobytes()))
    engine.finalize_object()
    _ENGINES.append(engine)
    linked = rom.copy()
    linked[code.entries] = np.arange(len(code.entries)) << 16 | table.RECOMPILED
    linked[table.MACHINE_CODE :][:2].view(np.uint64)[0] = engine.get_function_address(SYMBOL)
    return linked
