"""The console's primitives for CPUs, as LLVM instructions.

Memory is a bare pointer, which costs one register and no reference count. Under NUMBA_BOUNDSCHECK=1
it stays an array, and every access is checked. A line is a vector of eight words.
"""

import inspect
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

from torchrl_stm.atari.console import primitives

CHECKED = bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]
MEMORY = types.CPointer(types.uint8)

_BYTE, _WORD, _LONG = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_LINE = ir.VectorType(_WORD, primitives.LINE_WORDS)
# The pixels that are painted at once. With AVX-512 a mask register holds 64.
_CHUNKS = (64, 64, 32) if "+avx512bw" in cpu_target.target_context.codegen().magic_tuple()[2] else (32,) * 5


class _LineType(types.Type):
    def __init__(self) -> None:
        super().__init__("Line")


@register_model(_LineType)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LINE)


_line = _LineType()


class _Emitter:
    """What a primitive's implementation writes its instructions with."""

    def __init__(self, context: Any, builder: ir.IRBuilder) -> None:
        self.context = context
        self.builder = builder

    def address(
        self, memory: tuple[Any, Any], index: Any, kind: ir.Type, count: Any = 1, item: Any = _BYTE
    ) -> Any:
        """A pointer to `kind` at `memory[index]`, where `count` items must lie."""
        numba_type, pointer = memory
        if isinstance(numba_type, types.Array):
            array = self.context.make_array(numba_type)(self.context, self.builder, pointer)
            beyond = self.builder.add(index, _LONG(count) if isinstance(count, int) else count)
            for end in index, self.builder.sub(beyond, _LONG(1)):
                cgutils.do_boundscheck(self.context, self.builder, end, array.nitems)
            pointer = array.data
        pointer = self.builder.bitcast(pointer, item.as_pointer())
        return self.builder.bitcast(self.builder.gep(pointer, [index], inbounds=True), kind.as_pointer())

    def splat(self, value: Any, kind: ir.VectorType) -> Any:
        first = self.builder.insert_element(
            kind(ir.Undefined), self.builder.trunc(value, kind.element), _WORD(0)
        )
        return self.builder.shuffle_vector(first, first, ir.VectorType(_WORD, kind.count)(None))

    def bits(self, line: Any, start: int, count: int) -> Any:
        """`count` pixels of a line as one integer. `start` is a multiple of `count`."""
        parts = ir.VectorType(ir.IntType(count), 32 * _LINE.count // count)
        return self.builder.extract_element(self.builder.bitcast(line, parts), _WORD(start // count))

    def lanes(self, line: Any, start: int, count: int) -> Any:
        return self.builder.bitcast(self.bits(line, start, count), ir.VectorType(ir.IntType(1), count))


def declare(function: Callable[..., Any], result: types.Type) -> None:
    """Lets compiled code call `function` with any arguments. Its code is registered apart."""

    def typer(*arguments: types.Type) -> types.Type:
        return result

    typer.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    type_callable(function)(lambda context: typer)


def _implements(primitive: Callable[..., Any], result: types.Type) -> Callable[[Callable[..., Any]], None]:
    """Registers `emit(emitter, *arguments)`, which gets integers as 64 bits and memory with its type."""

    def register(emit: Callable[..., Any]) -> None:
        declare(primitive, result)

        @lower_builtin(primitive, types.VarArg(types.Any))
        def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> Any:
            def convert(kind: types.Type, value: Any) -> Any:
                if isinstance(kind, types.Integer):
                    return context.cast(builder, value, kind, types.int64)
                return value if kind == _line else (kind, value)

            output = emit(_Emitter(context, builder), *map(convert, signature.args, values))
            return context.get_dummy_value() if result == types.none else output

    return register


@_implements(primitives.load, types.int64)
def _load(e: _Emitter, memory: Any, offset: Any) -> Any:
    return e.builder.zext(e.builder.load(e.address(memory, offset, _BYTE)), _LONG)


@_implements(primitives.store, types.none)
def _store(e: _Emitter, memory: Any, offset: Any, value: Any) -> None:
    e.builder.store(e.builder.trunc(value, _BYTE), e.address(memory, offset, _BYTE))


@_implements(primitives.load_word, types.int64)
def _load_word(e: _Emitter, memory: Any, offset: Any) -> Any:
    return e.builder.sext(e.builder.load(e.address(memory, offset, _WORD, 4), align=1), _LONG)


@_implements(primitives.store_word, types.none)
def _store_word(e: _Emitter, memory: Any, offset: Any, value: Any) -> None:
    e.builder.store(e.builder.trunc(value, _WORD), e.address(memory, offset, _WORD, 4), align=1)


@_implements(primitives.lookup, types.int64)
def _lookup(e: _Emitter, table: Any, index: Any) -> Any:
    return e.builder.sext(e.builder.load(e.address(table, index, _WORD, item=_WORD)), _LONG)


@_implements(primitives.copy, types.none)
def _copy(e: _Emitter, target: Any, target_offset: Any, source: Any, source_offset: Any, count: Any) -> None:
    ends = e.address(target, target_offset, _BYTE, count), e.address(source, source_offset, _BYTE, count)
    cgutils.raw_memcpy(e.builder, *ends, count, 1)


@_implements(primitives.pixels, _line)
def _pixels(e: _Emitter, table: Any, index: Any) -> Any:
    return e.builder.load(e.address(table, index, _LINE, _LINE.count, _WORD), align=4)


@_implements(primitives.tile, _line)
def _tile(e: _Emitter, word: Any, shift: Any) -> Any:
    rotate = cgutils.get_or_insert_function(
        e.builder.module, ir.FunctionType(_WORD, [_WORD] * 3), "llvm.fshl.i32"
    )
    word = e.builder.trunc(word, _WORD)
    return e.splat(e.builder.call(rotate, [word, word, e.builder.trunc(shift, _WORD)]), _LINE)


@_implements(primitives.subtract, _line)
def _subtract(e: _Emitter, line: Any, other: Any) -> Any:
    return e.builder.and_(line, e.builder.not_(other))


@_implements(primitives.any_pixel, types.int64)
def _any_pixel(e: _Emitter, line: Any) -> Any:
    bits = e.builder.bitcast(e.builder.icmp_unsigned("!=", line, _LINE(None)), _BYTE)
    return e.builder.zext(e.builder.icmp_unsigned("!=", bits, _BYTE(0)), _LONG)


@_implements(primitives.paint, types.none)
def _paint(e: _Emitter, screen: Any, offset: Any, span: Any, ground: Any, *layers: Any) -> None:
    for start, count in zip(itertools.accumulate(_CHUNKS, initial=0), _CHUNKS, strict=False):
        kind, covered = ir.VectorType(_BYTE, count), e.bits(span, start, count)
        with e.builder.if_then(e.builder.icmp_unsigned("!=", covered, covered.type(0))):
            chunk = e.splat(ground, kind)
            for line, ink in zip(layers[::2], layers[1::2], strict=True):
                chunk = e.builder.select(e.lanes(line, start, count), e.splat(ink, kind), chunk)
            target = e.address(screen, e.builder.add(offset, _LONG(start)), kind, count)
            chunk = e.builder.select(e.lanes(span, start, count), chunk, e.builder.load(target, align=1))
            e.builder.store(chunk, target, align=1)


def _line_operator(operators: list[Callable[..., Any]], method: str) -> None:
    def typer(left: types.Type, right: types.Type) -> types.Type | None:
        return _line if left == right == _line else None

    for function in operators:
        type_callable(function)(lambda context: typer)
        lower_builtin(function, _line, _line)(
            lambda _, builder, __, values: getattr(builder, method)(*values)
        )


_line_operator([operator.and_, operator.iand], "and_")
_line_operator([operator.or_, operator.ior], "or_")


@intrinsic
def _data_pointer(typing_context: Any, array: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> Any:
        return builder.bitcast(
            context.make_array(array)(context, builder, values[0]).data, _BYTE.as_pointer()
        )

    return MEMORY(array), emit


def as_memory(array: Any) -> Any:
    """A flat, contiguous array as the console takes it. The array must outlive the result."""
    return array


@overload(as_memory, strict=False)
def _as_memory(array: Any) -> Callable[..., Any]:
    return (lambda array: array) if CHECKED else (lambda array: _data_pointer(array))  # type: ignore[call-arg]
