"""Gives the console's functions to Triton, unchanged.

Each is made again from its own code, in a copy of its module where constants are `constexpr`, the
primitives are the GPU's, and the other kernel functions are their Triton versions.
"""

import sys
import types
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from torchrl_stm.atari import console
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import opcodes, primitives

# These run nearly all the instructions of most games, and each kernel has a copy of `cpu.execute` for each.
# A copy adds to the time to compile. LLVM makes one jump of up to 64, so the commonest come first.
_FIRST_STORES = at.WSYNC, at.HMOVE, at.GRP0, at.GRP1, at.COLUP0, at.COLUP1, at.PF1, at.PF2
FREQUENT_NUMBERS = tuple(
    dict.fromkeys([
        *(opcodes.TIA_STORES[0x85, register] for register in _FIRST_STORES),
        *bytes.fromhex("d0 f0 10 30 90 b0 4c  a9 a5 b5 bd b9 b1 a2 a6 a0 a4"),
        *bytes.fromhex("85 95 86 84  88 c8 ca e8 aa a8 8a 98"),
        *bytes.fromhex("ea 18 38 0a 4a c6 e6 29 49 e5 e9 c9 c5 c0 c4 e0 e4  ad 8d 25 24 65 45 20 60"),
        *bytes.fromhex("68 48 08 be d5 31 69 ae 2a 6a 99 05 09 2c"),
        *(number for (opcode, _), number in opcodes.TIA_STORES.items() if opcode == 0x85),
        *(opcodes.TIA_STORES[opcode, register] for opcode in (0x86, 0x84) for register in _FIRST_STORES[2:]),
    ])
)  # fmt: skip
COPY_COUNT, COPY_NUMBERS = tl.constexpr(len(FREQUENT_NUMBERS)), tl.constexpr(FREQUENT_NUMBERS)
COPY_INSTRUCTIONS = tl.constexpr(tuple(opcodes.INSTRUCTIONS[number] for number in FREQUENT_NUMBERS))
_MARKS = tl.constexpr(tuple(f"// {number}" for number in FREQUENT_NUMBERS))
_IS_COMPILED = tl.constexpr(not triton.knobs.runtime.interpret)


@triton.jit
def mark_copy(index: tl.constexpr) -> None:
    """LLVM would merge similar copies, and set up their differences before every jump. This prevents it."""
    if _IS_COMPILED:
        tl.inline_asm_elementwise(_MARKS[index], "=r", [], tl.int32, is_pure=False, pack=1)


class Binding:
    """The console, compiled over one implementation of `console.primitives`.

    Args:
        implementation: The module that has the Triton version of each primitive.
        overrides: The Triton function that the console calls instead of one of its own.
    """

    def __init__(self, implementation: types.ModuleType, overrides: dict[Callable[..., Any], Any]) -> None:
        self._implementation, self._overrides = implementation, overrides
        self._modules: dict[str, types.ModuleType] = {}

    def bind_function(self, function: Callable[..., Any]) -> Any:
        """The Triton version of one of the console's kernel functions, even of an overridden one."""
        home = self._bind_module(function.__module__)
        return self._jit(function, home) if function in self._overrides else getattr(home, function.__name__)

    def _bind_module(self, name: str) -> types.ModuleType:
        if name not in self._modules:
            self._modules[name] = bound = types.ModuleType(name)
            vars(bound)["tl"] = tl  # the interpreter looks for it
            for key, value in vars(sys.modules[name]).items():
                if not key.startswith("_"):
                    vars(bound)[key] = self._bind_value(value, bound)
        return self._modules[name]

    def _bind_value(self, value: Any, home: types.ModuleType) -> Any:
        if isinstance(value, int):
            # The interpreter computes with a constexpr as it is, and that lacks most reflected operators.
            return value if triton.knobs.runtime.interpret else tl.constexpr(value)
        if isinstance(value, types.ModuleType) and value.__name__.startswith(console.__name__):
            return self._bind_module(value.__name__)
        if value is Any or isinstance(value, types.GenericAlias):
            return tl.tensor  # Triton looks up the names in annotations too
        if not isinstance(value, types.FunctionType):
            return value
        if value in self._overrides:
            return self._overrides[value]
        if value.__module__ == primitives.__name__:
            return getattr(self._implementation, value.__name__, value)
        if value.__module__ != home.__name__:
            return self.bind_function(value)
        return self._jit(value, home) if value in primitives.INLINED + primitives.OUTLINED else value

    @staticmethod
    def _jit(function: Callable[..., Any], home: types.ModuleType) -> Any:
        rebound = types.FunctionType(function.__code__, vars(home))
        return triton.jit(rebound, noinline=function in primitives.OUTLINED)
