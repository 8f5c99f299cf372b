"""A Triton driver for a GPU that is not there: launches compile for sm_80, and their PTX runs on the CPU.

So the product's own launch code runs, and Triton specialises each kernel as it would for a user.
"""

import contextlib
import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
import torch

from tests.kernels.ptx.translate import CODES, Program

_MAX_BRANCHES = 10**8  # per warp


class KernelFaultError(Exception):
    pass


class InstructionCount(NamedTuple):
    """How often warps issued one PTX instruction, and the sum of the lanes that were active then.

    A lane whose guard predicate is false is still active. `inlined_at` has the `(file, line)` of each
    enclosing call site, innermost first.
    """

    function: str
    file: str
    line: int
    inlined_at: tuple
    text: str
    issues: int
    active_lanes: int


class _Launch(ctypes.Structure):
    _fields_ = (
        *(
            (name, ctypes.c_void_p)
            for name in ("program", "initial", "global_extents", "shared_extents", "counts")
        ),
        ("branch_budget", ctypes.c_int64),
        *(
            (name, ctypes.c_int32)
            for name in ("pc", "slot_count", "global_count", "shared_count", "threads", "checks_races")
        ),
        ("grid", ctypes.c_int32 * 3),
    )


@functools.cache
def _build_machine():
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    names = [f"-DOP_{name}={code}" for code, name in enumerate(CODES)]
    with tempfile.TemporaryDirectory() as directory:
        source, library = Path(__file__).with_name("machine.c"), Path(directory, "machine.so")
        options = [
            "-O2",
            "-ftree-vectorize",
            "-fvect-cost-model=dynamic",
            "-march=native",
            "-fno-strict-aliasing",
            "-shared",
            "-fPIC",
        ]
        subprocess.run(["gcc", *options, *names, source, "-o", library], check=True)
        run_launch = ctypes.PyDLL(library).run_launch  # it keeps the GIL, as the machine has globals
    run_launch.restype = ctypes.c_char_p
    return run_launch


@functools.cache
def _ptx(key, name):
    from triton.runtime.cache import get_cache_manager

    return Path(get_cache_manager(key).get_file(f"{name}.ptx")).read_text()


translated = functools.cache(Program)


def _merge_extents(tensors):
    """Returns addresses and sizes. Tensors that overlap become one extent, with one race history."""
    extents = []
    for address, size in sorted((tensor.data_ptr(), tensor.nbytes) for tensor in tensors):
        if extents and address < sum(extents[-1]):
            extents[-1][1] = max(extents[-1][1], address + size - extents[-1][0])
        else:
            extents.append([address, size])
    return extents


def run(program, grid, threads, arguments, shared_bytes=0, checks_races=True):
    """Runs a kernel on contiguous tensors and integers.

    Returns uint64 `[N, 2]`: the issues and the active lanes of each operation, summed over all warps.
    """
    initial, tensors = np.array(program.initial, np.uint32), []
    for (slot, bits), argument in zip(program.parameters, arguments, strict=False):  # Triton adds unused ones
        if isinstance(argument, torch.Tensor):
            assert argument.is_contiguous()
            tensors.append(argument)
            argument = argument.data_ptr()
        for word in range(-(-bits // 32)):
            initial[slot + word] = (argument >> 32 * word) % 2**32
    global_extents = np.array(_merge_extents(tensors), np.uint64)
    shared_extents = np.array([(0, shared_bytes), *program.shared_arrays], np.uint64)
    counts = np.zeros((len(program.operations), 2), np.uint64)
    arrays = program.operations, initial, global_extents, shared_extents, counts
    launch = _Launch(
        *(array.ctypes.data for array in arrays),
        _MAX_BRANCHES, program.entry, len(initial), len(global_extents), len(shared_extents), threads,
        checks_races, tuple(grid),
    )  # fmt: skip
    if fault := _build_machine()(ctypes.byref(launch)):
        instruction = program.instructions[launch.pc]
        location = " <- ".join(f"{file}:{line}" for file, line in instruction.locations)
        raise KernelFaultError(
            f"Found {fault.decode()} at: {instruction.text} ({location or instruction.function})"
        )
    return counts


def list_counts(program, counts):
    """Returns an `InstructionCount` for each instruction that was issued, given the result of `run`."""
    rows = []
    for index in np.flatnonzero(program.counted & (counts[:, 0] > 0)):
        text, _, function, locations = program.instructions[index]
        file, line = locations[0] if locations else ("", 0)
        rows.append(InstructionCount(function, file, line, locations[1:], text, *counts[index].tolist()))
    return rows


class Driver:
    """What Triton asks of a driver.

    Attributes:
        instructions: By kernel, the PTX instructions that its warps have issued.
        edit: Changes a kernel's PTX before it runs, to plant a fault.
        checks_races: False saves time and up to 24 bytes of history for each byte accessed.
    """

    def __init__(self, checks_races=True):
        self.instructions, self.edit, self.checks_races = {}, lambda ptx: ptx, checks_races
        self._counts = {}
        self.utils = SimpleNamespace(
            get_device_properties=lambda device: {"max_shared_mem": 48 << 10, "multiprocessor_count": 1},
            load_binary=lambda *_: (None, None, 0, 0, 1024),
        )

    def get_profile(self, kernel):
        """Returns an `InstructionCount` for each instruction that the launches of `kernel` have issued."""
        return [row for item in self._counts[kernel].items() for row in list_counts(*item)]

    def get_current_target(self):
        from triton.backends.compiler import GPUTarget

        return GPUTarget("cuda", 80, 32)

    def get_current_device(self):
        return "ptx"  # Triton keeps compiled kernels by device

    def get_current_stream(self, device):
        return 0

    def launcher_cls(self, source, metadata):
        passed = [kind != "constexpr" for kind in source.signature.values()]

        def launch(x, y, z, stream, function, packed, described, on_entry, on_exit, *arguments):
            program = translated(self.edit(_ptx(metadata.hash, metadata.name)))
            arguments = [argument for argument, is_passed in zip(arguments, passed, strict=True) if is_passed]
            counts = run(
                program, (x, y, z), 32 * metadata.num_warps, arguments, metadata.shared, self.checks_races
            )
            totals = self._counts.setdefault(metadata.name, {})
            totals[program] = totals.get(program, 0) + counts
            count = int(counts[program.counted, 0].sum())
            self.instructions[metadata.name] = self.instructions.get(metadata.name, 0) + count

        return launch


_DRIVER = Driver()  # Triton's kernels keep their launchers, and so this, for good


@contextlib.contextmanager
def ptx_driver(checks_races=True):
    """Within this, Triton kernels take CPU tensors."""
    driver = pytest.importorskip("triton.runtime").driver

    before = driver._active
    _DRIVER.__init__(checks_races)
    driver.set_active(_DRIVER)
    try:
        yield _DRIVER
    finally:
        driver.set_active(before)
