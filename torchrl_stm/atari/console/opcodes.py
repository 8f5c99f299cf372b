"""The 6502's instruction set as a table.

An instruction's number is its opcode. Numbers from 256 on are special cases, found when a cartridge
is decoded, that run faster than the opcode they stand for. The last 256 are the opcodes again, for
code that could not be decoded in advance. A one-byte instruction's operand is its opcode.

The order of the operations and modes below matters, because `cpu` picks out a family with one comparison:

- The commonest operations come first, as a GPU reaches them through a chain of tests.
- Branches are in pairs on one flag, clear and then set. Other families that share code are neighbours.
- LAX to SHY are undocumented: those that load, then from SAX those that store.
- PHA to RTI use the stack, and from JSR on they also jump.
- ASL to INC change an operand. They are never an instruction's operation, but go in its own field.
- Modes after IMMEDIATE have an address: in page zero, absolute, indirect, and then the special cases.
"""

from . import layout as at

# fmt: off
(
    LDA, STA, LDX, LDY, STX, STY, BNE, BEQ, BPL, BMI, BCC, BCS, BVC, BVS, DEX, DEY, INX, INY,
    AND, ORA, EOR, ADC, SBC, CMP, CPX, CPY, BIT, TAX, TAY, TXA, TYA, TSX, TXS, CLC, SEC, NOP,
    JMP, CLD, SED, CLI, SEI, CLV, LAX, LAS, LXA, ANE, ANC, ASR, ARR, SBX, SAX, SHA, SHS, SHX, SHY,
    JAM, PHA, PHP, PLA, PLP, JSR, RTS, BRK, RTI, ASL, ROL, LSR, ROR, DEC, INC,
) = range(70)
(
    IMPLIED, ACCUMULATOR, IMMEDIATE, ZERO_PAGE, ZERO_PAGE_X, ZERO_PAGE_Y, ABSOLUTE, ABSOLUTE_X,
    ABSOLUTE_Y, INDIRECT, INDIRECT_X, INDIRECT_Y, TIA_REGISTER, TIMER_POLL,
) = range(14)
# fmt: on

# An instruction is one word. Bits 0-6 are its operation.
MODE_SHIFT = 7  # 4 bits
CYCLES_SHIFT = 11  # 4 bits
LENGTH_SHIFT = 15  # 2 bits
MODIFY_SHIFT = 17  # 3 bits: 0, or 1 + which of ASL..INC changes the operand before the operation
REGISTER_SHIFT = 20  # 6 bits, for TIA_REGISTER
READS = 1 << 26
PAGE_PENALTY = 1 << 27
FETCHED = 1 << 28  # read over the bus as it ran

# The operand of TIMER_POLL: the loop goes on at least while the timer is within a range.
POLL_PERIOD_SHIFT = 8  # 4 bits, above the range's lowest value
POLL_BELOW_128 = 1 << 12
POLL_FLAG = 1 << 13  # it reads the interrupt flag and not the count

# Rows are an opcode's high digit. "ASL+ORA" is an undocumented pair: it shifts, then combines.
_MATRIX = """
BRK ORA JAM ASL+ORA NOP ORA ASL ASL+ORA PHP ORA ASL ANC     NOP ORA ASL ASL+ORA
BPL ORA JAM ASL+ORA NOP ORA ASL ASL+ORA CLC ORA NOP ASL+ORA NOP ORA ASL ASL+ORA
JSR AND JAM ROL+AND BIT AND ROL ROL+AND PLP AND ROL ANC     BIT AND ROL ROL+AND
BMI AND JAM ROL+AND NOP AND ROL ROL+AND SEC AND NOP ROL+AND NOP AND ROL ROL+AND
RTI EOR JAM LSR+EOR NOP EOR LSR LSR+EOR PHA EOR LSR ASR     JMP EOR LSR LSR+EOR
BVC EOR JAM LSR+EOR NOP EOR LSR LSR+EOR CLI EOR NOP LSR+EOR NOP EOR LSR LSR+EOR
RTS ADC JAM ROR+ADC NOP ADC ROR ROR+ADC PLA ADC ROR ARR     JMP ADC ROR ROR+ADC
BVS ADC JAM ROR+ADC NOP ADC ROR ROR+ADC SEI ADC NOP ROR+ADC NOP ADC ROR ROR+ADC
NOP STA NOP SAX     STY STA STX SAX     DEY NOP TXA ANE     STY STA STX SAX
BCC STA JAM SHA     STY STA STX SAX     TYA STA TXS SHS     SHY STA SHX SHA
LDY LDA LDX LAX     LDY LDA LDX LAX     TAY LDA TAX LXA     LDY LDA LDX LAX
BCS LDA JAM LAX     LDY LDA LDX LAX     CLV LDA TSX LAS     LDY LDA LDX LAX
CPY CMP NOP DEC+CMP CPY CMP DEC DEC+CMP INY CMP DEX SBX     CPY CMP DEC DEC+CMP
BNE CMP JAM DEC+CMP NOP CMP DEC DEC+CMP CLD CMP NOP DEC+CMP NOP CMP DEC DEC+CMP
CPX SBC NOP INC+SBC CPX SBC INC INC+SBC INX SBC NOP SBC     CPX SBC INC INC+SBC
BEQ SBC JAM INC+SBC NOP SBC INC INC+SBC SED SBC NOP INC+SBC NOP SBC INC INC+SBC
"""
_STORES = (STA, STX, STY, SAX, SHA, SHS, SHX, SHY)
_INDEXED = (ABSOLUTE_X, ABSOLUTE_Y, INDIRECT_Y)
_READ_CYCLES = {ZERO_PAGE: 3, INDIRECT: 5, INDIRECT_X: 6, INDIRECT_Y: 5}
_OWN_CYCLES = {BRK: 7, JSR: 6, RTI: 6, RTS: 6, PHA: 3, PHP: 3, PLA: 4, PLP: 4}


def _mode(opcode: int, operation: int, modifies: bool) -> int:
    column, odd_row = opcode & 15, opcode & 16
    indexes_by_y = opcode & 0xC2 == 0x82  # the instructions that move X cannot index by it
    if operation in (JAM, RTI, RTS) or column in (8, 10):
        return ACCUMULATOR if modifies else IMPLIED
    if column >= 12:
        if odd_row:
            return ABSOLUTE_Y if indexes_by_y else ABSOLUTE_X
        return INDIRECT if opcode == 0x6C else ABSOLUTE
    if column in (0, 2):
        return IMMEDIATE
    if column in (1, 3):
        return INDIRECT_Y if odd_row else INDIRECT_X
    if column in (9, 11):
        return ABSOLUTE_Y if odd_row else IMMEDIATE
    if odd_row:
        return ZERO_PAGE_Y if indexes_by_y else ZERO_PAGE_X
    return ZERO_PAGE


def _instruction(opcode: int, mnemonic: str) -> int:
    parts = [globals()[name] for name in mnemonic.split("+")]
    modify = parts.pop(0) - ASL + 1 if parts[0] >= ASL else 0
    operation = parts[0] if parts else NOP
    mode = _mode(opcode, operation, modify > 0)
    length = 1 if mode < IMMEDIATE else 3 if ABSOLUTE <= mode <= INDIRECT else 2
    cycles, flags = 2, 0
    if mode > IMMEDIATE:
        cycles = _READ_CYCLES.get(mode, 4) + (2 if modify else 0)
        if operation not in (*_STORES, JMP):
            flags |= READS
        if mode in _INDEXED and (modify or operation in _STORES):
            cycles += 1
        elif mode in _INDEXED:
            flags |= PAGE_PENALTY
    # JMP has no read to wait for, and ale-py gives the zero-page LAX one cycle too many.
    cycles = {0x4C: 3, 0xA7: 4}.get(opcode, _OWN_CYCLES.get(operation, cycles))
    fields = mode << MODE_SHIFT | cycles << CYCLES_SHIFT | length << LENGTH_SHIFT | modify << MODIFY_SHIFT
    return operation | fields | flags


INSTRUCTIONS = [_instruction(opcode, mnemonic) for opcode, mnemonic in enumerate(_MATRIX.split())]


def in_mode(instruction: int, mode: int, register: int = 0) -> int:
    return instruction & ~(15 << MODE_SHIFT | READS) | mode << MODE_SHIFT | register << REGISTER_SHIFT


def _special_case(opcode: int, mode: int, register: int = 0) -> int:
    INSTRUCTIONS.append(in_mode(INSTRUCTIONS[opcode], mode, register))
    return len(INSTRUCTIONS) - 1


# The TIA registers that games write on every scanline.
_STORED_BY_INDEX = (at.WSYNC, *range(at.NUSIZ0, at.COLUBK + 1), *range(at.PF0, at.PF2 + 1), at.GRP0, at.GRP1)
_STORED_BY_A = (*_STORED_BY_INDEX, *range(at.ENAM0, at.HMBL + 1), at.HMOVE, at.HMCLR)

# The numbers of the special cases: by (opcode, register), and by opcode.
TIA_STORES = {
    (opcode, register): _special_case(opcode, TIA_REGISTER, register)
    for opcode, registers in {0x85: _STORED_BY_A, 0x86: _STORED_BY_INDEX, 0x84: _STORED_BY_INDEX}.items()
    for register in registers
}
TIMER_POLLS = {opcode: _special_case(opcode, TIMER_POLL) for opcode in (0xAC, 0xAD, 0xAE, 0x2C)}


def _is_common(instruction: int) -> bool:
    operation, mode = instruction & 127, instruction >> MODE_SHIFT & 15
    if instruction >> MODIFY_SHIFT & 7:
        return operation == NOP and mode <= ZERO_PAGE_X
    unusual = LAS <= operation <= JAM or operation in (BRK, RTI) or mode == INDIRECT_X
    return not unusual and (operation != NOP or instruction == INSTRUCTIONS[0xEA])


# The numbers worth compiling a copy of the processor for.
COMMON = [number for number, instruction in enumerate(INSTRUCTIONS) if _is_common(instruction)]

FIRST_FETCHED = len(INSTRUCTIONS)
INSTRUCTIONS += [instruction | FETCHED for instruction in INSTRUCTIONS[:256]]
