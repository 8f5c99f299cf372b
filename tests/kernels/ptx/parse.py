"""Splits PTX into functions, scopes, declarations and instructions."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

_HEADER = re.compile(r"\.(entry|func)\s+(?:\(([^)]*)\)\s*)?([\w$]+)\s*(?:\(([^)]*)\))?[^{;]*\{")
_TOKEN = re.compile(r"\s*(?:\.loc\s([^\n]*)|([{}])|([\w$]+):(?!:)|([^;]*);)")
_DECLARATION = re.compile(r"\.(reg|param|shared)((?:\s*\.[\w:]+(?:\s+\d+\b)?)+)\s*(.*)", re.DOTALL)
_DECLARATOR = re.compile(r"\s*([%\w$]+)\s*(?:<(\d+)>|\[(\d+)\])?\s*")
_MODULE_ARRAY = re.compile(r"^(?:\.visible\s+)?(\.shared\s[^;]*);", re.MULTILINE)


class UnknownInstructionError(Exception):
    pass


@dataclass(eq=False)
class Symbol:
    """`kind` is reg, param, shared, label or table. A label's `value` is an index into the instructions.

    A table's `value` is its labels, and that of `t<4>` is 4.
    """

    kind: str
    bits: int = 0
    alignment: int = 1
    value: object = None


class Scope:
    def __init__(self, parent=None):
        self.parent, self._symbols, self._ranges = parent, {}, {}

    def define_symbol(self, name, symbol):
        if name in self._symbols:
            raise UnknownInstructionError(f"{name} is defined twice in one scope")
        self._symbols[name] = symbol

    def declare_variables(self, text):
        """Returns the symbols of one `.reg`, `.param` or `.shared` declaration."""
        declaration = _DECLARATION.fullmatch(text.strip())
        element = declaration and re.search(r"\.(?:[bsuf](\d+)|pred)\b", declaration[2])
        declarators = [_DECLARATOR.fullmatch(part) for part in declaration[3].split(",")] if element else []
        if not (element and all(declarators)) or re.search(r"\.v\d", declaration[2]):
            raise UnknownInstructionError(f"Unknown PTX declaration: {text}")
        bits, alignment = int(element[1] or 1), re.search(r"\.align\s+(\d+)", declaration[2])
        symbols = []
        for name, count, length in (declarator.groups() for declarator in declarators):
            symbol = Symbol(
                declaration[1], bits * int(length or 1), int(alignment[1]) if alignment else bits // 8
            )
            if count:
                symbol.value, self._ranges[name] = int(count), symbol
            else:
                self.define_symbol(name, symbol)
            symbols.append(symbol)
        return symbols

    def find_symbol(self, name):
        """Returns the innermost definition of `name`, or None."""
        if symbol := self._symbols.get(name):
            return symbol
        prefix = name.rstrip("0123456789")
        if (
            prefix != name
            and (family := self._ranges.get(prefix))
            and int(name[len(prefix) :]) < family.value
        ):
            return self._symbols.setdefault(name, Symbol(family.kind, family.bits))
        return self.parent and self.parent.find_symbol(name)


class Instruction(NamedTuple):
    """`locations` has `(file, line)` from `.loc`, then those of the call sites at which it was inlined."""

    text: str
    scope: Scope
    function: str
    locations: tuple


@dataclass
class Function:
    is_entry: bool
    results: list
    parameters: list
    instructions: list = field(default_factory=list)


def parse_module(ptx):
    """Returns the functions that `ptx` defines, by name."""
    files = dict(re.findall(r'\.file\s+(\d+)\s+"([^"]*)"', ptx))
    ptx = re.sub(r"//.*|/\*[\s\S]*?\*/", "", ptx.partition(".section")[0])
    module, functions, position = Scope(), {}, 0
    while header := _HEADER.search(ptx, position):
        for declaration in _MODULE_ARRAY.findall(ptx, position, header.start()):
            module.declare_variables(declaration)
        kind, results, name, parameters = header.groups()
        scope = Scope(module)
        formals = [
            [scope.declare_variables(part)[0] for part in (text or "").split(",") if part.strip()]
            for text in (results, parameters)
        ]
        functions[name] = Function(kind == "entry", *formals)
        position = _parse_body(ptx, header.end(), scope, name, functions[name].instructions, files)
    return functions


def _parse_body(ptx, position, scope, function, instructions, files):
    """Appends to `instructions`. Returns the position after the closing brace."""
    module, locations, inlined_locations, label = scope.parent, (), {}, None
    while scope is not module:
        if not (token := _TOKEN.match(ptx, position)):
            raise UnknownInstructionError(
                f"Unterminated PTX statement: {ptx[position : position + 80].strip()}"
            )
        position, (directive, brace, name, text) = token.end(), token.groups()
        if directive:
            own, call_site = (
                tuple(part.replace(",", " ").split()[:3]) for part in directive.partition("inlined_at")[::2]
            )
            locations = ((files.get(own[0], ""), int(own[1])),)
            if call_site:
                locations += inlined_locations.get(call_site) or (
                    (files.get(call_site[0], ""), int(call_site[1])),
                )
            inlined_locations[own] = locations
        elif brace:
            scope = Scope(scope) if brace == "{" else scope.parent
        elif name:
            scope.define_symbol(name, label := Symbol("label", value=len(instructions)))
        elif text.startswith(".branchtargets"):
            label.kind, label.value = "table", text.replace(",", " ").split()[1:]
        elif text.startswith("."):
            if not text.startswith(".pragma"):
                scope.declare_variables(text)
        elif text:
            instructions.append(Instruction(" ".join(text.split()), scope, function, locations))
    return position
