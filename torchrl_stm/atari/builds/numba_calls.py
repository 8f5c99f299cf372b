"""How machine code calls the console's outlined functions on a CPU."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir


def symbol_of(function: Callable[..., Any]) -> str:
    return f"torchrl_stm_{function.__name__}"


def call_linked(
    builder: ir.IRBuilder, function: Callable[..., Any], arguments: list[Any], result: Any
) -> Any:
    """Calls the function as Numba compiled it, since its C wrapper would be a second call.

    It first takes a place for its 64-bit `result`, and one for an exception, which it never raises.
    """
    arguments = [result, result.type(ir.Undefined), *arguments]
    symbol, kind = symbol_of(function), ir.FunctionType(ir.IntType(32), [given.type for given in arguments])
    builder.call(builder.module.globals.get(symbol) or ir.Function(builder.module, kind, symbol), arguments)
    return builder.load(result)
