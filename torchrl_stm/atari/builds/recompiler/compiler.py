"""Compiles a `Program`, here or in a process of its own. That process imports neither torch nor Numba."""

import atexit
import functools
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from torchrl_stm.atari.builds.recompiler.program import Place, Program

Target = tuple[str, str, str]  # the system, the processor and its features


class MachineCode(NamedTuple):
    binary: np.ndarray  # uint8, an object file
    entries: np.ndarray  # the index in `rom` of each entry


def target_machine(target: Target) -> Any:
    triple, name, features = target
    return llvm.Target.from_triple(triple).create_target_machine(name, features, opt=1, jit=True)


def compile_places(rom: np.ndarray, places: Sequence[Place], target: Target) -> MachineCode:
    program, machine = Program(rom, places), target_machine(target)
    program.module.triple, program.module.data_layout = machine.triple, str(machine.target_data)
    module = llvm.parse_assembly(str(program.module))
    module.verify()
    # The program is already specialised. LLVM's full pipelines take longer and gain nothing.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    binary = np.frombuffer(machine.emit_object(module), np.uint8)
    return MachineCode(binary, np.array([place.code for place in program.entries], np.int64))


def compile_apart(
    rom: np.ndarray, places: Sequence[Place], target: Target
) -> Generator[bool, None, MachineCode]:
    """`compile_places` in another process. It yields `True` until that has ended.

    A thread would not do: it would hold the GIL for seconds, and daemons may not use `multiprocessing`.
    """
    command = [
        sys.executable,
        "-c",
        f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {__name__} as m; m.serve()",
    ]
    with tempfile.TemporaryFile() as job, tempfile.TemporaryFile() as code, tempfile.TemporaryFile() as log:
        pickle.dump((rom, places, target), job)
        job.seek(0)
        # In a session of its own, Ctrl-C passes it by.
        process = subprocess.Popen(command, stdin=job, stdout=code, stderr=log, start_new_session=True)
        stop = atexit.register(functools.partial(_stop, process, os.getpid()))
        try:
            while process.poll() is None:
                yield True
        finally:
            atexit.unregister(stop)
            stop()
        code.seek(0)
        log.seek(0)
        if process.returncode:
            cause = log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise RuntimeError(f"its process ended with status {process.returncode}. {cause}")
        return pickle.load(code)


def _stop(process: subprocess.Popen[bytes], parent: int) -> None:
    if os.getpid() == parent:
        process.kill()
    process.wait()  # In a fork of the parent, this returns at once.


def serve() -> None:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    pickle.dump(compile_places(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
