"""Runs the console's Python on known and unknown integers, and writes the unknown part as LLVM IR."""

import ast
import functools
import inspect
import operator
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from torchrl_stm.atari.builds.numba_calls import call_linked
from torchrl_stm.atari.console import bus, primitives

BIT, BYTE, WORD, LONG = (ir.IntType(bits) for bits in (1, 8, 32, 64))
POINTER = BYTE.as_pointer()

Variables = dict[str, Any]

# No operand of `//` or `%` is negative, so the unsigned instructions serve.
_ARITHMETIC: dict[type, tuple[Callable[[int, int], int], str]] = {
    ast.Add: (operator.add, "add"),
    ast.Sub: (operator.sub, "sub"),
    ast.Mult: (operator.mul, "mul"),
    ast.FloorDiv: (operator.floordiv, "udiv"),
    ast.Mod: (operator.mod, "urem"),
    ast.BitAnd: (operator.and_, "and_"),
    ast.BitOr: (operator.or_, "or_"),
    ast.BitXor: (operator.xor, "xor"),
    ast.LShift: (operator.lshift, "shl"),
    ast.RShift: (operator.rshift, "ashr"),
}
_COMPARISONS: dict[type, tuple[Callable[[int, int], bool], str]] = {
    ast.Eq: (operator.eq, "=="),
    ast.NotEq: (operator.ne, "!="),
    ast.Lt: (operator.lt, "<"),
    ast.LtE: (operator.le, "<="),
    ast.Gt: (operator.gt, ">"),
    ast.GtE: (operator.ge, ">="),
}
_DEVICES = bus.read_device, bus.write_device
_BUILTINS = {"min": min, "max": max, "range": range}


class Path(NamedTuple):
    """One way through a function, as far as it has been written."""

    block: ir.Block
    variables: Variables


@functools.cache
def _syntax(function: Callable[..., Any]) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]


def _known(*values: Any) -> bool:
    return not any(isinstance(value, ir.Value) for value in values)


class Specialiser:
    """An `int` is known and an `ir.Value` is not. Entries of `rom` at a known index are known.

    Attributes:
        assumed: Functions whose result the owner has made sure of.
    """

    def __init__(self, builder: ir.IRBuilder, rom: np.ndarray) -> None:
        self.builder, self.rom, self._result = builder, rom, builder.alloca(LONG)
        # The functions met since the owner last cleared these.
        self.called: set[Callable[..., Any]] = set()
        self.inlined: set[Callable[..., Any]] = set()
        self.assumed: dict[Callable[..., Any], int] = {}

    def fork(self, function: Any, arguments: list[Any], apart: str | None) -> list[tuple[ir.Block, Any]]:
        """Writes a call in line, and returns where each of its paths ends and what it returns there.

        Paths join again after a branch, unless the variable `apart` has different known values on them.
        """
        syntax = _syntax(function)
        names = (parameter.arg for parameter in syntax.args.args)
        variables = {"": function.__globals__, **dict(zip(names, arguments, strict=True))}
        paths = self._run(syntax.body, Path(self.builder.block, variables), apart)
        return [(block, variables.get("return")) for block, variables in paths]

    def call(self, function: Any, *arguments: Any) -> Any:
        if function in self.assumed:
            return self.assumed[function]
        # Little is left of reading or writing a known register of the TIA or the RIOT.
        is_register = function in _DEVICES and _known(arguments[3]) and not arguments[3] & 0x1000
        if function in primitives.INLINED or is_register:
            self.inlined.add(function)
            ((block, result),) = self.fork(function, list(arguments), None)
            self.builder.position_at_end(block)
            return result
        if function in primitives.OUTLINED:
            return self._call_outlined(function, arguments)
        if function in (min, max):
            less = self.compare(ast.Lt, *arguments)
            return self._select(less, *(arguments if function is min else arguments[::-1]))
        if function is range:
            return range(*arguments)
        return getattr(self, f"_{function.__name__}")(*arguments)

    def word(self, value: Any) -> Any:
        if _known(value):
            return WORD(int(value))
        return self.builder.zext(value, WORD) if value.type == BIT else value

    def compare(self, kind: type, left: Any, right: Any) -> Any:
        known, symbol = _COMPARISONS[kind]
        if _known(left, right):
            return known(left, right)
        return self.builder.icmp_signed(symbol, self.word(left), self.word(right))

    def _run(self, statements: list[Any], start: Path, apart: str | None) -> list[Path]:
        paths = [start]
        for statement in statements:
            paths = [after for path in paths for after in self._statement(statement, path, apart)]
        return paths

    def _statement(self, node: Any, path: Path, apart: str | None) -> list[Path]:
        self.builder.position_at_end(path.block)
        variables = path.variables
        if isinstance(node, ast.If):
            return self._branch(node, variables, apart)
        if isinstance(node, ast.For):
            for index in self._value(node.iter, variables):
                path.variables[ast.unparse(node.target)] = index
                (path,) = self._run(node.body, path, None)
            return [path]
        if not isinstance(node, ast.Return | ast.AugAssign | ast.Assign | ast.Expr):
            raise NotImplementedError(f"The recompiler does not take `{ast.unparse(node)}`.")
        value = self._value(node.value, variables)
        if isinstance(node, ast.Return):
            variables["return"] = value
        elif isinstance(node, ast.AugAssign):
            name = node.target.id  # type: ignore[union-attr]
            variables[name] = self._arithmetic(type(node.op), variables[name], value)
        elif isinstance(node, ast.Assign):
            target: Any = node.targets[0]
            if isinstance(target, ast.Tuple):
                variables.update(zip((name.id for name in target.elts), value, strict=True))  # type: ignore[attr-defined]
            else:
                variables[target.id] = value
        return [Path(self.builder.block, variables)]

    def _branch(self, node: ast.If, variables: Variables, apart: str | None) -> list[Path]:
        test = self._value(node.test, variables)
        if _known(test):
            return self._run(node.body if test else node.orelse, Path(self.builder.block, variables), apart)
        blocks = self.builder.append_basic_block(), self.builder.append_basic_block()
        self.builder.cbranch(test, *blocks)
        paths = [
            path
            for block, body in zip(blocks, (node.body, node.orelse), strict=True)
            for path in self._run(body, Path(block, dict(variables)), apart)
        ]
        telling = [path.variables.get(apart or "?") for path in paths]
        return paths if _known(*telling) and len(set(telling)) > 1 else [self._join(paths)]

    def _join(self, paths: list[Path]) -> Path:
        builder, joined = self.builder, {}
        block = builder.append_basic_block()
        for name, first in paths[0].variables.items():
            values = [path.variables.get(name) for path in paths]
            if all(value is first or (_known(value, first) and value == first) for value in values):
                joined[name] = first
            elif not any(value is None for value in values):
                builder.position_at_end(block)
                joined[name] = phi = builder.phi(WORD)
                for path, value in zip(paths, values, strict=True):
                    builder.position_at_end(path.block)
                    phi.add_incoming(self.word(value), path.block)
        for path in paths:
            builder.position_at_end(path.block)
            builder.branch(block)
        return Path(block, joined)

    def _value(self, node: Any, variables: Variables) -> Any:
        def value(part: Any) -> Any:
            return self._value(part, variables)

        match node:
            case ast.Name(name):
                return next(scope[name] for scope in (variables, variables[""], _BUILTINS) if name in scope)
            case ast.Constant(constant):
                return constant
            case ast.Attribute(owner, name):
                return getattr(value(owner), name)
            case ast.BinOp(left, kind, right):
                return self._arithmetic(type(kind), value(left), value(right))
            case ast.Compare(left, [kind], [right]):
                return self.compare(type(kind), value(left), value(right))
            case ast.Call(function, arguments):
                return self.call(value(function), *map(value, arguments))
            case ast.BoolOp(kind, parts):
                return self._logic(isinstance(kind, ast.Or), [value(part) for part in parts])
            case ast.IfExp(test, chosen, otherwise):
                return self._select(value(test), value(chosen), value(otherwise))
            case ast.UnaryOp(ast.USub(), operand):
                return self._arithmetic(ast.Sub, 0, value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self.compare(ast.Eq, value(operand), 0)
            case ast.Tuple(parts):
                return tuple(map(value, parts))
        raise NotImplementedError(f"The recompiler does not take `{ast.unparse(node)}`.")

    def _arithmetic(self, kind: type, left: Any, right: Any) -> Any:
        known, method = _ARITHMETIC[kind]
        if _known(left, right):
            return known(left, right)
        if _known(right) and right == 0 and kind in (ast.Add, ast.Sub, ast.BitOr, ast.BitXor):
            return left
        return getattr(self.builder, method)(self.word(left), self.word(right))

    def _logic(self, is_or: bool, parts: list[Any]) -> Any:
        if any(_known(part) and bool(part) == is_or for part in parts):
            return is_or
        unknown = [part for part in parts if not _known(part)]
        return (
            functools.reduce(self.builder.or_ if is_or else self.builder.and_, unknown)
            if unknown
            else not is_or
        )

    def _select(self, test: Any, chosen: Any, otherwise: Any) -> Any:
        if _known(test):
            return chosen if test else otherwise
        return self.builder.select(test, self.word(chosen), self.word(otherwise))

    def _call_outlined(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        *kinds, result = function.__annotations__.values()
        self.called.add(function)
        given = zip(arguments, kinds, strict=True)
        widened = [
            self.builder.sext(self.word(value), LONG) if kind is int else value for value, kind in given
        ]
        output = call_linked(self.builder, function, widened, self._result)
        return self.builder.trunc(output, WORD) if result is int else None

    # The console's primitives.

    def _address(self, memory: Any, index: Any, kind: ir.IntType, item: ir.IntType = BYTE) -> Any:
        index = LONG(index) if _known(index) else self.builder.zext(index, LONG)
        pointer = self.builder.gep(self.builder.bitcast(memory, item.as_pointer()), [index], inbounds=True)
        return self.builder.bitcast(pointer, kind.as_pointer())

    def _load(self, memory: Any, offset: Any) -> Any:
        return self.builder.zext(self.builder.load(self._address(memory, offset, BYTE)), WORD)

    def _store(self, memory: Any, offset: Any, value: Any) -> None:
        self.builder.store(self.builder.trunc(self.word(value), BYTE), self._address(memory, offset, BYTE))

    def _load_word(self, memory: Any, offset: Any) -> Any:
        return self.builder.load(self._address(memory, offset, WORD), align=1)

    def _store_word(self, memory: Any, offset: Any, value: Any) -> None:
        self.builder.store(self.word(value), self._address(memory, offset, WORD), align=1)

    def _lookup(self, table: Any, index: Any) -> Any:
        if _known(index):
            return int(self.rom[index])
        return self.builder.load(self._address(table, index, WORD, item=WORD))
