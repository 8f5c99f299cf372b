"""Compiles a game's rules for `console.referee`.

A rule is a Python expression over integers. It may use:

- `ram(a)`, a byte; `signed(a)`, the same as -128..127; `bcd(a, b, ...)`, decimal digit pairs, lowest first.
  Addresses from 0xF080 are the cartridge's RAM;
- earlier rules by name, `last.name` for a rule's value after the previous frame, and `mode`;
- `+ - * & | >>`, comparisons, `min`, `max` and `x if c else y`; `and`, `or` and `not`, which give 0 or 1;
- `sum(... for i in range(...) if ...)`, which is unrolled. Constants may use any arithmetic.
"""

import ast
import functools
from dataclasses import dataclass

from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import referee as vm
from torchrl_stm.atari.console import rom_layout as table
from torchrl_stm.atari.game.games import Game

Program = list[tuple[int, int]]  # (operation, argument)

_BINARY = {
    ast.Add: vm.ADD,
    ast.Sub: vm.SUBTRACT,
    ast.Mult: vm.MULTIPLY,
    ast.BitAnd: vm.BIT_AND,
    ast.BitOr: vm.BIT_OR,
    ast.RShift: vm.SHIFT_RIGHT,
}
_NOT: Program = [(vm.CONSTANT, 0), (vm.EQUAL, 0)]
_RESULTS = {"reward": at.REWARD, "lives": at.LIVES, "over": at.OVER}


@dataclass(frozen=True)
class CompiledRules:
    words: list[int]
    variables: dict[str, int]  # the offset in the state row of each value that outlives a frame
    addresses: dict[str, set[int]]  # the offsets of RAM that each rule reads itself


def _fold(operation: int, operands: list[Program]) -> Program:
    return operands[0] + [step for operand in operands[1:] for step in (*operand, (operation, 0))]


class _Compiler:
    def __init__(self, variables: dict[str, int]) -> None:
        self.variables = variables
        self.current = {"mode": at.MODE}
        self.indices: dict[str, int] = {}  # of the enclosing sums

    def constant(self, node: ast.expr) -> int:
        return eval(compile(ast.Expression(node), "<rule>", "eval"), {"__builtins__": {}}, self.indices)

    def offset(self, node: ast.expr) -> int:
        address = self.constant(node)
        if address & ~0x7F not in (0x80, 0xF080):
            raise ValueError(f"{address:#x} is not an address of RAM")
        return address if address < 0x100 else at.CARTRIDGE_RAM + (address & 0x7F)

    def truth(self, node: ast.expr) -> Program:
        return self.value(node) + ([] if isinstance(node, ast.Compare | ast.BoolOp) else _NOT + _NOT)

    def value(self, node: ast.expr) -> Program:
        if all(name.id in self.indices for name in ast.walk(node) if isinstance(name, ast.Name)):
            return [(vm.CONSTANT, int(self.constant(node)))]
        match node:
            case ast.Name(name):
                return [(vm.VARIABLE, self.current[name])]
            case ast.Attribute(ast.Name("last"), name):
                return [(vm.VARIABLE, self.variables[name])]
            case ast.BinOp(left, operator, right) if type(operator) in _BINARY:
                return _fold(_BINARY[type(operator)], [self.value(left), self.value(right)])
            case ast.UnaryOp(ast.Not(), operand):
                return self.value(operand) + _NOT
            case ast.UnaryOp(ast.USub(), operand):
                return _fold(vm.SUBTRACT, [[(vm.CONSTANT, 0)], self.value(operand)])
            case ast.BoolOp(connective, operands):
                operation = vm.BIT_AND if isinstance(connective, ast.And) else vm.BIT_OR
                return _fold(operation, [self.truth(operand) for operand in operands])
            case ast.Compare(left, [relation], [right]):
                sides = [right, left] if isinstance(relation, ast.Gt | ast.LtE) else [left, right]
                operation = vm.EQUAL if isinstance(relation, ast.Eq | ast.NotEq) else vm.LESS
                negation = _NOT if isinstance(relation, ast.NotEq | ast.GtE | ast.LtE) else []
                return _fold(operation, [self.value(side) for side in sides]) + negation
            case ast.IfExp(test, body, otherwise):
                return [*self.value(test), *self.value(body), *self.value(otherwise), (vm.CHOOSE, 0)]
            case ast.Call(ast.Name(function), arguments):
                return self.call(function, arguments)
        raise ValueError(f"A rule cannot contain {ast.unparse(node)!r}")

    def call(self, function: str, arguments: list[ast.expr]) -> Program:
        match function, arguments:
            case "ram", [address]:
                return [(vm.BYTE, self.offset(address))]
            case "signed", [address]:
                byte = [(vm.BYTE, self.offset(address))]
                sign = _fold(vm.BIT_AND, [byte, [(vm.CONSTANT, 0x80)]])
                return _fold(vm.SUBTRACT, [byte, sign, sign])
            case "bcd", [lowest]:
                return [(vm.DECIMAL, self.offset(lowest))]
            case "bcd", [lowest, *higher]:
                hundreds = _fold(vm.MULTIPLY, [self.call("bcd", higher), [(vm.CONSTANT, 100)]])
                return _fold(vm.ADD, [hundreds, self.call("bcd", [lowest])])
            case "min" | "max", _:
                return _fold(
                    vm.MINIMUM if function == "min" else vm.MAXIMUM, list(map(self.value, arguments))
                )
            case "sum", [
                ast.GeneratorExp(term, [ast.comprehension(ast.Name(name), ast.Call(_, bounds), tests)])
            ]:
                terms = []
                for index in range(*map(self.constant, bounds)):
                    self.indices[name] = index
                    if all(map(self.constant, tests)):
                        terms.append(self.value(term))
                del self.indices[name]
                return _fold(vm.ADD, terms)
        raise ValueError(f"A rule cannot call {function!r} like this")


def _stack_depth(program: Program) -> int:
    depth = deepest = 0
    for operation, _ in program:
        depth += 1 if operation <= vm.VARIABLE else -2 if operation == vm.CHOOSE else -1
        deepest = max(deepest, depth)
    return deepest


@functools.cache
def compile_rules(game: Game) -> CompiledRules:
    sources = dict(game.rules)
    sources["over"] = f"({sources['over']}) != 0"
    sources["lives"] = f"{game.lives_at_end} if over else ({sources['lives']})"
    trees = {name: ast.parse(source, mode="eval").body for name, source in sources.items()}

    variables = dict(_RESULTS)
    for node in (node for tree in trees.values() for node in ast.walk(tree)):
        if isinstance(node, ast.Attribute):
            variables.setdefault(node.attr, at.VARIABLES + 4 * (len(variables) + 1))

    compiler = _Compiler(variables)
    program: Program = []
    addresses = {}
    for index, (name, tree) in enumerate(trees.items()):
        slot = at.SCRATCH + 4 * (at.SCRATCH_COUNT - 1 - index)
        steps = compiler.value(tree)
        addresses[name] = {argument for operation, argument in steps if operation in (vm.BYTE, vm.DECIMAL)}
        program += [*steps, (vm.ASSIGN, slot)]
        compiler.current[name] = slot
    for name, offset in variables.items():
        program += [(vm.VARIABLE, compiler.current[name]), (vm.ASSIGN, offset)]

    if (
        len(variables) >= at.VARIABLE_COUNT
        or _stack_depth(program) + len(trees) > at.SCRATCH_COUNT
        or len(program) > table.RULE_CAPACITY
    ):
        raise ValueError(f"The rules of {game.rom_id} do not fit the referee")
    return CompiledRules([argument << 8 | operation for operation, argument in program], variables, addresses)
