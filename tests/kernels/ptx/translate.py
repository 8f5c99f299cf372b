"""Turns PTX into the micro-operations of `machine.c`. Whatever it does not know is an error."""

import functools
import re
from typing import NamedTuple

import numpy as np

from tests.kernels.ptx.control_flow import EXIT, find_post_dominators
from tests.kernels.ptx.parse import UnknownInstructionError, parse_module

# The machine tests ranges of these codes, so their order matters from BRANCH on.
CODES = """
    NOP MOV ADD SUB NEG ABS MAD MUL_HIGH DIV REM MIN MAX AND OR XOR NOT LOP3 SHL SHR FUNNEL_LEFT FUNNEL_RIGHT
    BFE BFI BFIND CLZ POPC BREV PRMT DP4A SELP COMPARE COMPARE_REALS LOAD_GLOBAL LOAD_NONCOHERENT LOAD_SHARED
    STORE_GLOBAL STORE_SHARED ATOMIC_AND ATOMIC_OR
    BRANCH BRANCH_UNIFORM BRANCH_TABLE CALL RET EXIT TRAP ACTIVEMASK BARRIER
    SHUFFLE_UP SHUFFLE_DOWN SHUFFLE_BFLY SHUFFLE_IDX REDUCE_ADD REDUCE_AND REDUCE_OR REDUCE_XOR REDUCE_MIN
    REDUCE_MAX VOTE_ALL VOTE_ANY VOTE_UNI VOTE_BALLOT MATCH_ANY WARP_BARRIER
""".split()  # noqa: SIM905

_CODE_INDICES = {name: index for index, name in enumerate(CODES)}
_SPECIAL = ["%tid.x", "%laneid", "%ctaid.x", "%ctaid.y", "%ctaid.z"]  # in the order that machine.c expects
_JUNK = 0xA5A5A5A5
_NARROW_FLAG = 16
_GUARD_COLUMN, _JOIN_COLUMN = 5, 12
_SHARED_ARRAY_SPACING = 1 << 20  # so that an access beyond one array does not reach the next
_RELATIONS = {"lt": 1, "eq": 2, "le": 3, "gt": 4, "ne": 5, "ge": 6, "num": 7, "nan": 8}
_RELATIONS |= {name + "u": mask | 8 for name, mask in _RELATIONS.items() if mask < 7}
_RELATIONS |= {"lo": 1, "ls": 3, "hi": 4, "hs": 6}
_SAME_NAME = "mov add sub neg abs min max and or xor not shl shr prmt selp bfe bfi brev activemask"
_PLAIN = {name: name.upper() for name in _SAME_NAME.split()} | {"mul.lo": "MAD", "mad.lo": "MAD"}
_NARROW = {"mul.hi": "MUL_HIGH", "div": "DIV", "rem": "REM"}  # right only below 64 bits
_STATEMENT = re.compile(r"(?:@(!?)(\S+) )?([\w.:]*)(.*)")
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,]+")
_CONSTANT = re.compile(r"-?(0[xX][\dA-Fa-f]+|0[bB][01]+|0|[1-9]\d*)U?|0[fd][\dA-F]+")
_TYPE = re.compile(r"[bsu](8|16|32|64)|f32|f64|pred")
_ACCESS = re.compile(r"(ld|st)\.(global|shared|param)(\.nc)?(?:\.v([24]))?")
_HINT = re.compile(
    r"\.(volatile|weak|ca|cg|cs|lu|cv|wb|wt|L[12]::(evict_[a-z]+|no_allocate|\d+B|cache_hint))(?=\.|$)"
    r"|::cta|::func|::entry"
)


class Register(NamedTuple):
    """A 64-bit register takes `slot` and the next one."""

    slot: int
    bits: int


class Program:
    """One kernel with its functions. None of them recurses, so each register has one location.

    Attributes:
        operations: int32 `[N, 14]`, as `Operation` in machine.h.
        instructions: For each, the `Instruction` that it comes from.
        counted: For each, whether it is the first of its PTX instruction.
        entry: The index of the kernel's first operation.
        initial: The first value of each 32-bit slot.
        parameters: The registers of the kernel's arguments.
        shared_arrays: The address and size of each `.shared` array, except Triton's dynamic one.
    """

    def __init__(self, ptx):
        self.instructions, self.initial, self.shared_arrays = [], [], []
        self._rows, self._starts, self._calls = [], {}, []
        self._registers = {name: self._allocate_register(32) for name in _SPECIAL}
        self._sink = self._registers["_"] = self._allocate_register(32)
        self._zero = self._get_constant(0)
        self._temporaries = [self._allocate_register(bits) for bits in (32, 32, 64)]
        self._functions = parse_module(ptx)
        for name, function in self._functions.items():
            self._starts[name] = len(self._rows)
            if function.is_entry:
                self.entry = len(self._rows)
                self.parameters = [self._get_storage(symbol) for symbol in function.parameters]
            self._translate_function(function)
        for row, name in self._calls:
            row[-1] = self._starts[name]
        self.operations = np.array(self._rows, np.int32)
        previous = [None, *self.instructions[:-1]]
        self.counted = np.array([a is not b for a, b in zip(self.instructions, previous, strict=True)])

    def _allocate_register(self, bits):
        register = Register(len(self.initial), bits)
        self.initial += [_JUNK] * -(-bits // 32)
        return register

    def _get_constant(self, value):
        if value not in self._registers:
            self._registers[value] = self._allocate_register(64)
            self.initial[-2:] = value % 2**32, (value >> 32) % 2**32
        return self._registers[value]

    def _get_storage(self, symbol):
        if symbol not in self._registers:
            if symbol.kind == "shared":  # It gets no more alignment than it declares.
                address = (len(self.shared_arrays) + 1) * _SHARED_ARRAY_SPACING + symbol.alignment
                self.shared_arrays.append((address, symbol.bits // 8))
                self._registers[symbol] = self._get_constant(address)
            else:
                self._registers[symbol] = self._allocate_register(symbol.bits)
        return self._registers[symbol]

    def _find_symbol(self, name, *kinds):
        symbol = self._instruction.scope.find_symbol(name)
        if not symbol or symbol.kind not in kinds:
            raise UnknownInstructionError(f"Unknown operand {name} in: {self._instruction.text}")
        return symbol

    def _get_register(self, operand):
        """`operand` is PTX text, an integer or a `Register`."""
        if type(operand) is Register:
            return operand
        if type(operand) is int:
            return self._get_constant(operand)
        if operand in self._registers:
            return self._registers[operand]
        if operand == "global_smem":
            return self._zero
        if _CONSTANT.fullmatch(operand):
            value = int(re.sub("^0[fd]", "0x", operand).rstrip("U"), 0)
            return self._registers.setdefault(operand, self._get_constant(value))
        return self._get_storage(self._find_symbol(operand, "reg", "shared"))

    def _emit(self, code, kind="b32", *operands, result_bits=None, extra=0, mask=None):
        """`operands` are the destination and up to four sources. `mask` is a member mask."""
        bits = _count_bits(kind)
        result_bits = result_bits or bits
        registers = [self._get_register(operand) for operand in operands] or [self._sink]
        d, a, b, c, e = registers + [self._zero] * (5 - len(registers))
        flags = (d.bits > 32) | (a.bits > 32) << 1 | (b.bits > 32) << 2 | (c.bits > 32) << 3
        flags |= _NARROW_FLAG * (max(bits, result_bits, d.bits) <= 32)
        e = e if mask is None else self._get_register(mask)
        head = _CODE_INDICES[code], bits, kind[0] == "s", result_bits, flags, *self._guard
        self._rows.append([*head, d.slot, a.slot, b.slot, c.slot, e.slot, EXIT, extra])
        self.instructions.append(self._instruction)

    def _translate_function(self, function):
        starts, self._jumps, self._terminators = [], [], {}
        for self._instruction in function.instructions:
            starts.append(len(self._rows))
            negated, guard, name, rest = _STATEMENT.match(self._instruction.text).groups()
            self._guard = self._get_register(guard).slot if guard else -1, bool(negated)
            operands = _OPERAND.findall(rest.replace(" ", ""))
            if not (self._translate_control(name, operands) or self._translate_data(name, operands)):
                raise UnknownInstructionError(f"Unknown PTX instruction: {self._instruction.text}")
        # A function may end without `ret`. This one is not counted, as it repeats the last instruction.
        starts.append(len(self._rows))
        self._guard = -1, False
        self._translate_control("ret", [])
        for index, label in self._jumps:
            self._rows[index][-1] = starts[label.value]
        self._set_joins(starts)

    def _set_joins(self, starts):
        """Gives each branch the first operation of its basic block's immediate post-dominator."""
        rows, successors = self._rows, {}
        for index, (labels, next_index) in self._terminators.items():
            successors[index] = [starts[label.value] for label in labels] if labels else [EXIT]
            if rows[index][_GUARD_COLUMN] >= 0:
                successors[index].append(next_index)
        # Lanes that branch straight to `exit` or `trap` do not delay the reconvergence of the others.
        fatal = {i for i in successors if CODES[rows[i][0]] in ("EXIT", "TRAP")}
        leaders = {starts[0], *(target for targets in successors.values() for target in targets)} - {EXIT}
        blocks, last_operations = {}, {}
        for leader in leaders:
            last = leader
            while last not in successors and last + 1 not in leaders:
                last += 1
            targets = successors.get(last, [last + 1])
            blocks[leader] = [target for target in targets if target not in fatal] or targets
            last_operations[leader] = last
        for leader, join in find_post_dominators(blocks).items():
            rows[last_operations[leader]][_JOIN_COLUMN] = join

    def _emit_jump(self, code, label):
        self._jumps.append((len(self._rows), label))
        self._emit(code)

    def _translate_control(self, name, operands):
        index = len(self._rows)
        if name in ("bra", "bra.uni"):
            label = self._find_symbol(operands[0], "label")
            self._emit_jump("BRANCH" if name == "bra" else "BRANCH_UNIFORM", label)
            self._terminators[index] = [label], index + 1
        elif name == "brx.idx" and self._guard[0] < 0:
            table = self._find_symbol(operands[1], "table")
            labels = [self._find_symbol(target, "label") for target in table.value]
            self._emit("BRANCH_TABLE", "b32", "_", operands[0], extra=len(labels))
            for label in labels:
                self._emit_jump("BRANCH", label)
            self._terminators[index] = labels, None
        elif name in ("call", "call.uni"):
            return self._translate_call(operands)
        elif name in ("ret", "exit", "trap"):
            self._emit(name.upper())
            if name == "ret" or self._guard[0] < 0:
                self._terminators[index] = [], index + 1
        elif (name, operands) == ("bar.sync", ["0"]):
            self._emit("BARRIER")
        elif name == "bar.warp.sync":
            self._emit("WARP_BARRIER", mask=operands[0])
        elif re.fullmatch(r"prefetch(\.global)?\.L[12](::evict_(last|normal))?", name):
            self._emit("NOP", "b32", "_", _split_address(operands[0])[0])
        else:
            return False
        return True

    def _translate_call(self, operands):
        results, name, arguments, *_ = [*["()"] * (operands[0][0] != "("), *operands, "()"]
        if not (callee := self._functions.get(name)):
            return False
        for formal, actual in zip(callee.parameters, _split_list(arguments), strict=True):
            self._copy_parameter(formal, self._find_symbol(actual, "param", "reg"))
        self._emit("CALL")
        self._calls.append((self._rows[-1], name))
        for formal, actual in zip(callee.results, _split_list(results), strict=True):
            self._copy_parameter(self._find_symbol(actual, "param", "reg"), formal)
        return True

    def _copy_parameter(self, target, source):
        target, source = self._get_storage(target), self._get_storage(source)
        for word in range(-(-min(target.bits, source.bits) // 32)):
            self._emit("MOV", "b32", Register(target.slot + word, 32), Register(source.slot + word, 32))

    def _translate_data(self, name, operands):
        stem, kind = _split_name(name)
        if not kind:
            return False
        bits = _count_bits(kind)
        if stem in _PLAIN and kind[0] != "f":
            if stem == "mov" and "{" in "".join(operands):
                self._translate_repack(kind, *operands)
            else:
                self._emit(_PLAIN[stem], kind, *operands)
        elif access := _ACCESS.fullmatch(stem):
            return self._translate_access(*access.groups(), kind, operands)
        elif test := re.fullmatch(r"setp\.(\w+)(?:\.(and|or|xor))?", stem):
            return self._translate_comparison(*test.groups(), kind, operands)
        elif kind[0] == "f":
            return False
        elif stem in _NARROW and bits < 64:
            self._emit(_NARROW[stem], kind, *operands)
        elif stem in ("mul.wide", "mad.wide"):
            self._emit("MAD", kind, *operands, result_bits=2 * bits)
        elif re.fullmatch(r"cvt\.[su](16|32|64)", stem):
            self._emit("MOV", kind, *operands, result_bits=int(stem[5:]))
        elif stem in ("clz", "popc", "bfind", "bfind.shiftamt"):
            self._emit(stem.partition(".")[0].upper(), kind, *operands, result_bits=32, extra="." in stem)
        elif shift := re.fullmatch(r"shf\.([lr])\.(wrap|clamp)", stem):
            code = "FUNNEL_LEFT" if shift[1] == "l" else "FUNNEL_RIGHT"
            self._emit(code, kind, *operands, extra=shift[2] == "clamp")
        elif name == "lop3.b32" and _CONSTANT.fullmatch(operands[-1]):
            self._emit("LOP3", kind, *operands[:-1], extra=int(operands[-1].rstrip("U"), 0))
        elif stem in ("dp4a.u32", "dp4a.s32"):
            self._emit("DP4A", kind, *operands, extra=stem == "dp4a.s32")
        elif re.fullmatch(r"red(\.(relaxed|gpu|sys))*\.global(\.(relaxed|gpu|sys))*\.(and|or)", stem):
            code = f"ATOMIC_{stem.rpartition('.')[2].upper()}"
            self._emit(code, kind, "_", *_split_address(operands[0]), operands[1], extra=bits // 8)
        elif re.fullmatch(r"createpolicy\.fractional", stem):
            self._emit("MOV", kind, operands[0], 0)
        else:
            return self._translate_exchange(stem, kind, operands)
        return True

    def _translate_exchange(self, stem, kind, operands):
        if mode := re.fullmatch(r"shfl\.sync\.(up|down|bfly|idx)", stem):
            code = f"SHUFFLE_{mode[1]}"
        elif mode := re.fullmatch(r"redux\.sync\.(add|and|or|xor|min|max)", stem):
            code = f"REDUCE_{mode[1]}"
        elif mode := re.fullmatch(r"vote\.sync\.(all|any|uni|ballot)", stem):
            code, kind, operands[1] = f"VOTE_{mode[1]}", "pred", self._get_predicate(operands[1])
        elif stem == "match.any.sync":
            code = "MATCH_ANY"
        else:
            return False
        self._emit(code.upper(), kind, *operands[:-1], mask=operands[-1])
        return True

    def _get_predicate(self, operand):
        if not operand.startswith("!"):
            return operand
        self._emit("NOT", "pred", self._temporaries[1], operand[1:])
        return self._temporaries[1]

    def _translate_comparison(self, relation, combiner, kind, operands):
        if relation not in _RELATIONS or len(operands) != 3 + bool(combiner):
            return False
        code, targets = "COMPARE_REALS" if kind[0] == "f" else "COMPARE", operands[0].split("|")
        if not combiner and len(targets) == 1:
            self._emit(code, kind, *operands, result_bits=1, extra=_RELATIONS[relation])
            return True
        outcome, other, _ = self._temporaries
        self._emit(code, kind, outcome, *operands[1:3], result_bits=1, extra=_RELATIONS[relation])
        self._emit("MOV", "pred", other, self._get_predicate(operands[3]) if combiner else 1)
        for index, target in enumerate(targets):
            if index:  # `p|q` gives q the complement
                self._emit("NOT", "pred", outcome, outcome)
            self._emit((combiner or "and").upper(), "pred", target, outcome, other)
        return True

    def _translate_access(self, verb, space, noncoherent, length, kind, operands):
        values, address = operands[:2] if verb == "ld" else operands[1::-1]
        values, (base, start), size = _split_list(values), _split_address(address), _count_bits(kind) // 8
        if len(values) != int(length or 1) or (noncoherent and (verb, space) != ("ld", "global")):
            return False
        if verb == "ld" and base in values[:-1]:  # The load replaces its own address.
            copy = self._temporaries[2 if self._get_register(base).bits > 32 else 0]
            self._emit("MOV", f"b{copy.bits}", copy, base)
            base = copy
        for index, value in enumerate(map(self._get_register, values)):
            offset, alignment = start + index * size, size * (1 if index else len(values))
            if space == "param":
                self._translate_parameter_access(verb, kind, value, base, offset)
            elif verb == "ld":
                code = "LOAD_NONCOHERENT" if noncoherent else f"LOAD_{space.upper()}"
                self._emit(code, kind, value, base, offset, result_bits=value.bits, extra=alignment)
            else:
                self._emit(f"STORE_{space.upper()}", kind, "_", base, offset, value, extra=alignment)
        return True

    def _translate_parameter_access(self, verb, kind, value, name, offset):
        storage, bits = self._get_storage(self._find_symbol(name, "param")), _count_bits(kind)
        if not 0 <= 8 * offset <= storage.bits - bits:
            raise UnknownInstructionError(f"Offset {offset} is outside {name} in: {self._instruction.text}")
        word, shift = Register(storage.slot + offset // 4, max(bits, 32)), offset % 4 * 8
        if verb == "st":
            self._emit(
                *(("BFI", "b32", word, value, word, shift, bits) if bits < 32 else ("MOV", kind, word, value))
            )
        elif shift:
            self._emit("BFE", f"{kind[0]}32", value, word, shift, bits, result_bits=value.bits)
        else:
            self._emit("MOV", kind, value, word, result_bits=value.bits)

    def _translate_repack(self, kind, target, source):
        """Splits a register into equal parts, or joins one from them."""
        parts, bits = _split_list(target if "{" in target else source), _count_bits(kind)
        width = bits // len(parts)
        for index, part in enumerate(parts):
            if "{" in target:
                self._emit("SHR", kind, part, source, index * width, result_bits=width)
            else:
                self._emit("BFI", kind, target, part, target if index else 0, index * width, width)


@functools.cache
def _count_bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


@functools.cache
def _split_name(name):
    """Returns an instruction's name without cache hints and type, and its type or None."""
    stem, _, kind = name.rpartition(".")
    if stem.startswith(("ld.", "st.", "red.", "createpolicy.")):
        stem = _HINT.sub("", stem)
    return stem, kind if _TYPE.fullmatch(kind) else None


def _split_list(operand):
    return [item for item in operand.strip("{}()").split(",") if item]


def _split_address(operand):
    base, _, offset = operand[1:-1].partition("+")
    return base, int(offset or "0", 0)
