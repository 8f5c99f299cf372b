"""Gives the console's functions to Numba, unchanged."""

import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import lower_builtin, register_jitable

from torchrl_stm.atari.builds.digest import source_digest
from torchrl_stm.atari.builds.numba_calls import call_linked, symbol_of
from torchrl_stm.atari.builds.numba_primitives import CHECKED, MEMORY, declare
from torchrl_stm.atari.console import cpu, opcodes, primitives
from torchrl_stm.atari.console.rom_layout import INSTRUCTIONS, MACHINE_CODE, RECOMPILED, UNDECODED
from torchrl_stm.kernels.numba_cache import cached_cfunc

_OPTIONS: dict[str, Any] = {"_nrt": CHECKED, "error_model": "numpy"}


def versioned(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ties a function's disk cache to all the source that it is compiled from."""
    function.__qualname__ += f"_{source_digest('numba')}{'_checked' if CHECKED else ''}"
    return function


def _run_recompiled(builder: ir.IRBuilder, state: Any, rom: Any, screen: Any, registers: list[Any]) -> Any:
    """Calls the function that `recompiler.linking` has put in `rom`, and returns the registers after it."""
    saved = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, registers))
    kind = ir.FunctionType(ir.VoidType(), [state.type, rom.type, screen.type, saved.type]).as_pointer()
    slot = builder.gep(rom, [registers[0].type(4 * MACHINE_CODE)])
    builder.call(builder.load(builder.bitcast(slot, kind.as_pointer()), align=4), [state, rom, screen, saved])
    return builder.load(saved)


@lower_builtin(cpu.dispatch, types.VarArg(types.Any))
def _dispatch(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> Any:
    """A switch with a call of `execute` for each common instruction, which inlining then specialises."""
    number, state, rom, screen, operand, *before = values

    def call(function: Callable[..., Any], kinds: tuple[Any, ...], arguments: list[Any]) -> Any:
        callee = context.typing_context.resolve_value_type(function)
        return context.get_function(callee, callee.get_call_type(context.typing_context, kinds, {}))(
            builder, arguments
        )

    def execute(instruction: Any, operand: Any) -> None:
        arguments = [instruction, state, rom, screen, operand, *before]
        builder.store(call(cpu.execute, signature.args, arguments), registers)
        builder.branch(done)

    word = number.type
    registers = cgutils.alloca_once(builder, context.get_value_type(signature.return_type))
    undecoded, rare, done = (builder.append_basic_block() for _ in range(3))
    switch, origins = builder.switch(number, rare), [(builder.block, number, operand)]
    switch.add_case(UNDECODED, undecoded)
    for case in opcodes.COMMON:
        builder.position_at_end(builder.append_basic_block())
        switch.add_case(case, builder.block)
        execute(word(opcodes.INSTRUCTIONS[case]), operand)
    if not CHECKED:
        builder.position_at_end(builder.append_basic_block())
        switch.add_case(RECOMPILED, builder.block)
        after = _run_recompiled(builder, state, rom, screen, before)
        builder.store(after, registers)
        # It may have run nothing, and its entry has replaced the decoded instruction.
        is_stuck = builder.icmp_signed("==", builder.extract_value(after, 7), before[7])
        builder.cbranch(is_stuck, undecoded, done)
    builder.position_at_end(undecoded)
    code = call(cpu.fetch, signature.args[1:6], [state, rom, screen, before[0], before[6]])
    origins.append((builder.block, builder.and_(code, word(0xFFFF)), builder.lshr(code, word(16))))
    builder.branch(rare)
    builder.position_at_end(rare)
    number, operand = builder.phi(word), builder.phi(word)
    for block, *parts in origins:
        number.add_incoming(parts[0], block)
        operand.add_incoming(parts[1], block)
    entry = builder.add(number, word(INSTRUCTIONS))
    execute(call(primitives.lookup, (signature.args[2], types.int64), [rom, entry]), operand)
    builder.position_at_end(done)
    return builder.load(registers)


def _link(function: Callable[..., Any]) -> Any:
    """Compiles a function on its own, and has it called by name.

    Numba's own calls check for exceptions, and it optimises a callee again inside each caller.
    """
    *parameters, result = (
        {int: types.int64, None: types.none}.get(kind, MEMORY) for kind in function.__annotations__.values()
    )
    compiled = cached_cfunc(versioned(function), result(*parameters), **_OPTIONS)
    address = compiled._library.get_pointer_to_function(compiled.native_name.removeprefix("cfunc."))
    llvmlite.binding.add_symbol(symbol_of(function), address)
    declare(function, result)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: ir.IRBuilder, found: Any, values: list[Any]) -> Any:
        casts = zip(values, found.args, parameters, strict=True)
        place = cgutils.alloca_once(builder, ir.IntType(64))
        output = call_linked(builder, function, [context.cast(builder, *cast) for cast in casts], place)
        return context.get_dummy_value() if result == types.none else output

    return compiled


declare(cpu.dispatch, types.UniTuple(types.int64, 8))
for _function in primitives.INLINED + (primitives.OUTLINED if CHECKED else []):  # C could not raise
    if _function is not cpu.dispatch:
        register_jitable(forceinline=_function in primitives.INLINED, no_cfunc_wrapper=True, **_OPTIONS)(
            _function
        )


@functools.cache
def link_console() -> list[Any]:
    """Compiles or loads the outlined functions, callees first. It must precede any kernel that calls them."""
    with global_compiler_lock:
        return [] if CHECKED else [_link(function) for function in primitives.OUTLINED]
