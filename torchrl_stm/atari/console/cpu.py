"""The 6502 processor.

It has an accumulator, two index registers, a stack in page 1 and the flags N, V, D, I, Z and C. An
instruction is an opcode and up to two more bytes. Its addressing mode finds an operand, its operation
uses it, and it takes two to eight cycles. With D set, sums are decimal. The console's 6507 has only 13
address lines and no interrupts, so a program keeps time by counting cycles.

As in ale-py, an instruction's cycles all pass before any of its reads and writes, and the idle
bus cycles of indexed and read-modify-write instructions do not happen.

The busiest registers are local variables. Two flags share `nz`: its low byte is zero when Z is
set, and bit 7 or 8 is N. The stack pointer and the V, D and I flags stay in the state row.
"""

from . import layout as at
from . import opcodes as op
from . import rom_layout as table
from .bus import read, write
from .cartridge import locate
from .primitives import Memory, inline, load, load_word, lookup, outline, store, store_word
from .riot import idle_polls, read_riot
from .tia import FRAME_ENDED, write_tia

OVERFLOW = 0x40
DECIMAL = 0x08
INTERRUPT = 0x04

# pc, a, x, y, nz, carry, cycle, instructions left
Registers = tuple[int, int, int, int, int, int, int, int]


@inline
def pack_status(state: Memory, nz: int, carry: int) -> int:
    negative = 0x80 if (nz & 0x180) != 0 else 0
    zero = 2 if (nz & 0xFF) == 0 else 0
    return (load(state, at.STATUS) & (OVERFLOW | DECIMAL | INTERRUPT)) | 0x30 | negative | zero | carry


@inline
def unpack_status(status: int) -> tuple[int, int]:
    return ((status & 0x80) << 1) | ((status & 2) ^ 2), status & 1


@inline
def set_flag(state: Memory, flag: int, value: int) -> None:
    store(state, at.STATUS, (load(state, at.STATUS) & (0xFF ^ flag)) | (value & flag))


@inline
def from_decimal(value: int) -> int:
    return (value >> 4) * 10 + (value & 15)


@inline
def to_decimal(value: int) -> int:
    return ((((value & 0xFF) % 100) // 10) << 4) | ((value & 0xFF) % 10)


@inline
def add(state: Memory, a: int, value: int, carry: int, subtract: int) -> tuple[int, int]:
    """ADC, or SBC when `subtract` is 0xFF. Returns the result and the carry."""
    if (load(state, at.STATUS) & DECIMAL) == 0:
        term = value ^ subtract
        total = a + term + carry
        result = total & 0xFF
        carry_out = total >> 8
    elif subtract == 0:
        term = value
        total = from_decimal(a) + from_decimal(value) + carry
        result = to_decimal(total)
        carry_out = 1 if total > 99 else 0
    else:
        term = value
        total = from_decimal(a) - from_decimal(value) - 1 + carry
        total += 100 if total < 0 else 0
        # Only digits above 9 leave it negative; this is what ale-py then gives.
        result = to_decimal(total) if total >= 0 else from_decimal(total & 0xFF)
        carry_out = 1 if a + carry > value else 0
    set_flag(state, OVERFLOW, ((a ^ result) & (term ^ result)) >> 1)
    return result, carry_out


@inline
def and_rotate(state: Memory, value: int, carry: int) -> tuple[int, int, int]:
    """The undocumented ARR. Returns the result, `nz` and the carry."""
    nz = (value >> 1) | (carry << 7)
    result = nz
    carry_out = value >> 7
    set_flag(state, OVERFLOW, value ^ nz)
    if (load(state, at.STATUS) & DECIMAL) != 0:
        if (value & 15) >= 5:
            result = (result & 0xF0) | ((result + 6) & 15)
        carry_out = 1 if value >= 0x50 else 0
        result = (result + 0x60 * carry_out) & 0xFF
    return result, nz, carry_out


@inline
def modify(operation: int, value: int, carry: int) -> tuple[int, int]:
    """A shift, a rotation or a step by one. Returns the result and the carry."""
    if operation <= op.ROL:
        result = (value << 1) | (carry if operation == op.ROL else 0)
        carry = value >> 7
    elif operation <= op.ROR:
        result = (value >> 1) | (carry << 7 if operation == op.ROR else 0)
        carry = value & 1
    else:
        result = value + (1 if operation == op.INC else -1)
    return result & 0xFF, carry


@inline
def push(state: Memory, rom: Memory, screen: Memory, value: int, cycle: int, after_write: int) -> int:
    pointer = load(state, at.STACK_POINTER)
    store(state, at.STACK_POINTER, pointer - 1)
    written = write(state, rom, screen, 0x100 + pointer, value, cycle)
    if after_write != 0:
        written = cycle | (written & FRAME_ENDED)  # WSYNC halts the processor only after a read
    return written


@inline
def pull(state: Memory, rom: Memory, screen: Memory, step: int, bus: int, cycle: int) -> int:
    pointer = (load(state, at.STACK_POINTER) + step) & 0xFF
    store(state, at.STACK_POINTER, pointer)
    return read(state, rom, screen, 0x100 + pointer, bus, cycle)


@inline
def read_pointer(
    state: Memory, rom: Memory, screen: Memory, low: int, high: int, bus: int, cycle: int
) -> int:
    first = read(state, rom, screen, low, bus, cycle)
    return first | (read(state, rom, screen, high, first, cycle) << 8)


@inline
def find_address(
    instruction: int, state: Memory, rom: Memory, screen: Memory, operand: int, x: int, y: int, cycle: int
) -> tuple[int, int, int]:
    """Returns the operand's address, the last byte on the bus, and the cycle."""
    mode = (instruction >> op.MODE_SHIFT) & 15
    if mode <= op.ZERO_PAGE_Y:
        index = x if mode == op.ZERO_PAGE_X else (y if mode == op.ZERO_PAGE_Y else 0)
        address = (operand + index) & 0xFF
        bus = operand
    else:
        base = operand
        if mode == op.INDIRECT:
            following = (operand & 0xFF00) | ((operand + 1) & 0xFF)
            base = read_pointer(state, rom, screen, operand, following, operand >> 8, cycle)
        elif mode >= op.INDIRECT_X:
            pointer = (operand + (x if mode == op.INDIRECT_X else 0)) & 0xFF
            base = read_pointer(state, rom, screen, pointer, pointer + 1, operand, cycle)
        index = x if mode == op.ABSOLUTE_X else (y if mode == op.ABSOLUTE_Y or mode == op.INDIRECT_Y else 0)
        if (instruction & op.PAGE_PENALTY) != 0:
            cycle += ((base & 0xFF) + index) >> 8
        address = (base + index) & 0xFFFF
        bus = base >> 8
    return address, bus, cycle


@inline
def branch_taken(operation: int, state: Memory, nz: int, carry: int) -> bool:
    if operation <= op.BEQ:
        flag = 1 if (nz & 0xFF) == 0 else 0
    elif operation <= op.BMI:
        flag = 1 if (nz & 0x180) != 0 else 0
    elif operation <= op.BCS:
        flag = carry
    else:
        flag = (load(state, at.STATUS) >> 6) & 1
    return flag == ((operation - op.BNE) & 1)  # in each pair, the second branches on a set flag


@inline
def stored_value(operation: int, state: Memory, address: int, a: int, x: int, y: int) -> int:
    if operation == op.STA:
        value = a
    elif operation == op.STX or operation == op.SHX:
        value = x
    elif operation == op.STY or operation == op.SHY:
        value = y
    else:
        value = a & x
    if operation == op.SHS:
        store(state, at.STACK_POINTER, value)
    if operation >= op.SHA:
        value &= (address >> 8) + 1
    return value


@inline
def use_stack(
    operation: int, state: Memory, rom: Memory, screen: Memory, bus: int, pc: int, a: int, nz: int,
    carry: int, cycle: int,
) -> tuple[int, int, int, int, int, int]:  # fmt: skip
    """The instructions that push or pull. Returns the last byte on the bus, pc, a, nz, carry and cycle."""
    if operation == op.PHA or operation == op.PHP:
        bus = a if operation == op.PHA else pack_status(state, nz, carry)
        cycle = push(state, rom, screen, bus, cycle, 0)
    elif operation == op.JSR or operation == op.BRK:
        pc &= 0xFFFF
        cycle = push(state, rom, screen, pc >> 8, cycle, 0)
        cycle = push(state, rom, screen, pc & 0xFF, cycle, 1)
        if operation == op.JSR:  # it fetches the target's high byte last
            pc = bus | (read(state, rom, screen, pc, pc & 0xFF, cycle) << 8)
        else:
            cycle = push(state, rom, screen, pack_status(state, nz, carry), cycle, 1)
            set_flag(state, INTERRUPT, 0xFF)
            pc = read_pointer(state, rom, screen, 0xFFFE, 0xFFFF, 0, cycle)
        bus = pc >> 8
    else:
        bus = pull(state, rom, screen, 1, pull(state, rom, screen, 0, bus, cycle), cycle)
        if operation == op.PLA:
            a = bus
            nz = bus
        elif operation != op.RTS:
            store(state, at.STATUS, bus)
            nz, carry = unpack_status(bus)
        if operation == op.RTI:
            bus = pull(state, rom, screen, 1, bus, cycle)
        if operation == op.RTI or operation == op.RTS:
            pc = bus | (pull(state, rom, screen, 1, bus, cycle) << 8)
            bus = pc >> 8
        if operation == op.RTS:
            bus = read(state, rom, screen, pc, bus, cycle)  # it may switch banks
            pc += 1
    return bus, pc, a, nz, carry, cycle


@inline
def compute(
    operation: int, state: Memory, value: int, a: int, x: int, y: int, nz: int, carry: int
) -> tuple[int, int, int, int, int]:
    """The instructions that change only registers. Returns a, x, y, nz and carry."""
    if operation == op.LDA:
        a = value
        nz = a
    elif operation == op.LDX:
        x = value
        nz = x
    elif operation == op.LDY:
        y = value
        nz = y
    elif operation <= op.INX and operation != op.DEY:
        x = (x + (1 if operation == op.INX else -1)) & 0xFF
        nz = x
    elif operation <= op.INY:
        y = (y + (1 if operation == op.INY else -1)) & 0xFF
        nz = y
    elif operation <= op.EOR:
        a = a & value if operation == op.AND else (a | value if operation == op.ORA else a ^ value)
        nz = a
    elif operation <= op.SBC:
        a, carry = add(state, a, value, carry, 0xFF if operation == op.SBC else 0)
        nz = a
    elif operation <= op.CPY:
        register = a if operation == op.CMP else (x if operation == op.CPX else y)
        nz = (register - value) & 0xFF
        carry = 1 if register >= value else 0
    elif operation == op.BIT:
        nz = (a & value) | ((value & 0x80) << 1)
        set_flag(state, OVERFLOW, value)
    elif operation == op.TAX:
        x = a
        nz = a
    elif operation == op.TAY:
        y = a
        nz = a
    elif operation <= op.TYA:
        a = x if operation == op.TXA else y
        nz = a
    elif operation == op.TSX:
        x = load(state, at.STACK_POINTER)
        nz = x
    elif operation == op.TXS:
        store(state, at.STACK_POINTER, x)
    elif operation <= op.SEC:
        carry = 1 if operation == op.SEC else 0
    elif operation >= op.LAX:
        a, x, nz, carry = compute_undocumented(operation, state, value, a, x, carry)
    elif operation != op.NOP:
        flag = DECIMAL if operation <= op.SED else (INTERRUPT if operation <= op.SEI else OVERFLOW)
        set_flag(state, flag, 0xFF if operation == op.SED or operation == op.SEI else 0)
    return a, x, y, nz, carry


@inline
def compute_undocumented(
    operation: int, state: Memory, value: int, a: int, x: int, carry: int
) -> tuple[int, int, int, int]:
    """Returns a, x, nz and carry."""
    if operation == op.SBX:
        carry = 1 if (a & x) >= value else 0
        x = ((a & x) - value) & 0xFF
        nz = x
    elif operation == op.ARR:
        a, nz, carry = and_rotate(state, a & value, carry)
    else:
        if operation == op.LAX:
            a = value
        elif operation == op.LAS:
            a = value & load(state, at.STACK_POINTER)
            store(state, at.STACK_POINTER, a)
        elif operation <= op.ANE:
            a = (a | 0xEE) & value & (x if operation == op.ANE else 0xFF)
        elif operation == op.ANC:
            a &= value
            carry = a >> 7
        else:
            a, carry = modify(op.LSR, a & value, carry)
        if operation <= op.LXA:
            x = a
        nz = a
    return a, x, nz, carry


@inline
def execute(
    instruction: int, state: Memory, rom: Memory, screen: Memory, operand: int, pc: int, a: int, x: int,
    y: int, nz: int, carry: int, cycle: int, left: int,
) -> Registers:  # fmt: skip
    """Runs one instruction. With a constant `instruction`, most of this folds away."""
    operation = instruction & 127
    mode = (instruction >> op.MODE_SHIFT) & 15
    pc += (instruction >> op.LENGTH_SHIFT) & 3
    cycle += (instruction >> op.CYCLES_SHIFT) & 15
    left -= 1

    address = operand
    value = operand & 0xFF
    bus = value
    if mode == op.TIMER_POLL:
        period = (operand >> op.POLL_PERIOD_SHIFT) & 15
        highest = 127 if (operand & op.POLL_BELOW_128) != 0 else 255
        skipped = min(idle_polls(state, value, highest, period, cycle), left >> 1)
        cycle += skipped * period
        left -= 2 * skipped
        value = read_riot(state, 5 if (operand & op.POLL_FLAG) != 0 else 4, cycle)
    elif mode > op.IMMEDIATE and mode != op.TIA_REGISTER:
        address, bus, cycle = find_address(instruction, state, rom, screen, operand, x, y, cycle)
        if (instruction & op.READS) != 0:
            value = read(state, rom, screen, address, bus, cycle)
            bus = value

    modification = (instruction >> op.MODIFY_SHIFT) & 7
    if modification != 0:
        value, carry = modify(op.ASL - 1 + modification, a if mode == op.ACCUMULATOR else value, carry)
        nz = value
        if mode == op.ACCUMULATOR:
            a = value
        else:
            bus = value
            cycle = write(state, rom, screen, address, value, cycle)

    if operation >= op.PHA:
        bus, pc, a, nz, carry, cycle = use_stack(operation, state, rom, screen, bus, pc, a, nz, carry, cycle)
    elif operation >= op.BNE and operation <= op.BVS:
        if branch_taken(operation, state, nz, carry):
            target = pc + (value ^ 0x80) - 0x80
            cycle += 1 + (((target ^ pc) >> 8) & 1)
            pc = target
    elif operation == op.JMP:
        pc = address
    elif operation == op.JAM:
        store(state, at.JAMMED, 1)
        left = 0
    elif operation == op.STA or operation == op.STX or operation == op.STY or operation >= op.SAX:
        value = stored_value(operation, state, address, a, x, y)
        bus = value
        if mode == op.TIA_REGISTER:
            cycle = write_tia(state, rom, screen, (instruction >> op.REGISTER_SHIFT) & 63, value, cycle, 1)
        else:
            cycle = write(state, rom, screen, address, value, cycle)
    else:
        a, x, y, nz, carry = compute(operation, state, value, a, x, y, nz, carry)

    # A crashed game may run code out of the TIA, which is mostly whatever was last on the bus.
    may_leave = (instruction & op.FETCHED) != 0 or operation == op.JMP or operation >= op.JSR
    if may_leave and (pc & 0x1000) == 0:
        store(state, at.BUS, bus)
    return pc, a, x, y, nz, carry, cycle, left


@inline
def dispatch(
    number: int, state: Memory, rom: Memory, screen: Memory, operand: int, pc: int, a: int, x: int,
    y: int, nz: int, carry: int, cycle: int, left: int,
) -> Registers:  # fmt: skip
    """Each build puts one jump before this, to copies of `execute` made for the commonest numbers."""
    if number == table.UNDECODED:
        code = fetch(state, rom, screen, pc, cycle)
        number = code & 0xFFFF
        operand = (code >> 16) & 0xFFFF
    instruction = lookup(rom, table.INSTRUCTIONS + number)
    return execute(instruction, state, rom, screen, operand, pc, a, x, y, nz, carry, cycle, left)


@outline
def fetch(state: Memory, rom: Memory, screen: Memory, pc: int, cycle: int) -> int:
    """Decodes an instruction that could not be decoded in advance: in RAM, or beside a hotspot."""
    opcode = read(state, rom, screen, pc & 0xFFFF, load(state, at.BUS), cycle)
    instruction = lookup(rom, table.INSTRUCTIONS + opcode)
    cycle += (instruction >> op.CYCLES_SHIFT) & 15
    bus = opcode
    length = (instruction >> op.LENGTH_SHIFT) & 3
    operand = opcode if length == 1 else 0
    for index in range(1, length):
        bus = read(state, rom, screen, (pc + index) & 0xFFFF, bus, cycle)
        operand |= bus << (8 * index - 8)
    return (operand << 16) | (op.FIRST_FETCHED + opcode)


@inline
def run_instructions(
    state: Memory, rom: Memory, screen: Memory, pc: int, a: int, x: int, y: int, nz: int, carry: int,
    cycle: int, left: int,
) -> Registers:  # fmt: skip
    """The lane kernel replaces this loop with one that interleaves the consoles of a warp."""
    while left > 0 and cycle < FRAME_ENDED:
        code = lookup(rom, table.CODE + locate(state, pc))
        pc, a, x, y, nz, carry, cycle, left = dispatch(
            code & 0xFFFF, state, rom, screen, (code >> 16) & 0xFFFF, pc, a, x, y, nz, carry, cycle, left
        )
    return pc, a, x, y, nz, carry, cycle, left


@outline
def run_processor(state: Memory, rom: Memory, screen: Memory, instructions: int) -> int:
    """Runs until the frame ends or the instructions are used up. Returns 1 if the frame ended."""
    pc = load_word(state, at.PC)
    a = load(state, at.A)
    x = load(state, at.X)
    y = load(state, at.Y)
    nz, carry = unpack_status(load(state, at.STATUS))
    cycle = load_word(state, at.CYCLE)
    left = instructions if load(state, at.JAMMED) == 0 else 0
    store(state, at.BUS, load(state, at.RAM + 127))  # between frames, ale-py reads all of RAM
    pc, a, x, y, nz, carry, cycle, left = run_instructions(
        state, rom, screen, pc, a, x, y, nz, carry, cycle, left
    )
    store_word(state, at.PC, pc & 0xFFFF)
    store(state, at.BUS, 0)
    store(state, at.A, a)
    store(state, at.X, x)
    store(state, at.Y, y)
    store(state, at.STATUS, pack_status(state, nz, carry))
    store_word(state, at.CYCLE, cycle & (FRAME_ENDED - 1))
    return 1 if cycle >= FRAME_ENDED else 0
