"""The console of the lane kernel: up to 32 for each warp, with their states in shared memory.

A warp issues one instruction for all lanes that are at it, so the speed depends on keeping the consoles at
the same 6502 instruction. The scheduler here does that. It changes the order of the work, and no result.
"""

import triton
import triton.language as tl

from torchrl_stm.atari.builds import triton_lane_primitives
from torchrl_stm.atari.builds.triton_binding import (
    COPY_COUNT,
    COPY_INSTRUCTIONS,
    COPY_NUMBERS,
    Binding,
    mark_copy,
)
from torchrl_stm.atari.builds.triton_lane_primitives import copy, lookup, run_ptx
from torchrl_stm.atari.console import beam, cartridge, cpu, layout, machine, opcodes, rom_layout, tia

WARP_SIZE = 32
_STATE_BYTES = tl.constexpr(layout.STATE_BYTES)
_STATE_STRIDE = tl.constexpr(layout.STATE_BYTES + 4)  # an odd number of words avoids bank conflicts
_DECLARE_STATES = tl.constexpr(
    f"{{ .shared .align 4 .b8 states[{WARP_SIZE * _STATE_STRIDE.value}]; mov.u32 $0, states; }}"
)
_CODE, _FRAME_ENDED = tl.constexpr(rom_layout.CODE), tl.constexpr(tia.FRAME_ENDED)
_LINE_CYCLES = tl.constexpr(beam.LINE_CYCLES)
_LONGEST_INSTRUCTION = tl.constexpr(8)  # in cycles; a longer one has waited for WSYNC or the timer
_WSYNC = tl.constexpr(opcodes.TIA_STORES[0x85, layout.WSYNC])
_NO_LOCATION = tl.constexpr(0xFFFF)  # above every result of `cartridge.locate`
_PAGE_BYTES = tl.constexpr(1024)
_IS_BRANCH_UNIFORM = tl.constexpr(
    "{ .reg .pred p; .reg .b32 mask; setp.eq.b32 p, $1, 2; activemask.b32 mask; "
    "vote.sync.uni.pred p, p, mask; selp.b32 $0, 1, 0, p; }"
)
_FINISHED = tl.constexpr((1 << 31) - 1)


@triton.constexpr_function
def _get_length(instruction: int) -> int:
    return instruction >> opcodes.LENGTH_SHIFT & 3


@triton.constexpr_function
def _can_jump(instruction: int) -> bool:
    operation = instruction & 127
    return opcodes.BNE <= operation <= opcodes.BVS or operation == opcodes.JMP or operation >= opcodes.JSR


@triton.constexpr_function
def _is_direct_jump(instruction: int) -> bool:
    """Whether it is a branch or an absolute JMP, which access no memory."""
    return opcodes.BNE <= instruction & 127 <= opcodes.BVS or instruction == opcodes.INSTRUCTIONS[0x4C]


@triton.constexpr_function
def _can_switch_banks(instruction: int) -> bool:
    return opcodes.ABSOLUTE <= instruction >> opcodes.MODE_SHIFT & 15 <= opcodes.INDIRECT_Y


@triton.constexpr_function
def _can_write(instruction: int) -> bool:
    """Whether it may write to the TIA, which can halt the processor or end the frame."""
    modifies = instruction >> opcodes.MODIFY_SHIFT & 7 and instruction & opcodes.READS
    stores = opcodes.STA, opcodes.STX, opcodes.STY, opcodes.PHA, opcodes.PHP
    return bool(modifies) or instruction & 127 in stores


@triton.jit
def _get_scanline(cycle: tl.tensor) -> tl.tensor:
    """In the position that it has in a scheduling key."""
    return ((cycle.to(tl.uint32) // _LINE_CYCLES).to(tl.int32) & 0x3FFF) << 16


@triton.jit
def _follow_jump(
    rom: tl.tensor, location: tl.tensor, start_pc: tl.tensor, pc: tl.tensor, left: tl.tensor
) -> tl.tensor:
    """The next `code` and `location`. The block continues if all its lanes go to one target in this page."""
    target = (location & -_PAGE_BYTES) | (pc & (_PAGE_BYTES - 1))
    is_uniform = run_ptx(_IS_BRANCH_UNIFORM, "=r,r", [pc - start_pc]) != 0
    is_in_page = (pc ^ start_pc).to(tl.uint32) < _PAGE_BYTES
    # With this many instructions left, the rest of the page cannot use them up.
    continues = is_uniform & is_in_page & (left > _PAGE_BYTES)
    return lookup(rom + _CODE, target), tl.where(continues, target, _NO_LOCATION)


@triton.jit
def _run_instruction(
    code: tl.tensor, location: tl.tensor, scanline: tl.tensor, state: tl.tensor, rom: tl.tensor,
    screen: tl.tensor, pc: tl.tensor, a: tl.tensor, x: tl.tensor, y: tl.tensor, nz: tl.tensor,
    carry: tl.tensor, cycle: tl.tensor, left: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """Returns the next `code` and `location`, or _NO_LOCATION if the basic block ends; then the rest."""
    number, operand, start_pc, start_cycle = code & 0xFFFF, (code >> 16) & 0xFFFF, pc, cycle
    for i in tl.static_range(COPY_COUNT):
        if number == COPY_NUMBERS[i]:
            mark_copy(i)
            if not _can_jump(COPY_INSTRUCTIONS[i]):
                location += _get_length(COPY_INSTRUCTIONS[i])
                code = lookup(rom + _CODE, location)  # early, to hide the latency
            pc, a, x, y, nz, carry, cycle, left = _execute(
                COPY_INSTRUCTIONS[i], state, rom, screen, operand, pc, a, x, y, nz, carry, cycle, left
            )
            if _is_direct_jump(COPY_INSTRUCTIONS[i]):
                code, location = _follow_jump(rom, location, start_pc, pc, left)
            elif _can_jump(COPY_INSTRUCTIONS[i]):
                location = tl.full((), _NO_LOCATION, tl.int32)
            elif _can_switch_banks(COPY_INSTRUCTIONS[i]):
                location = tl.where(_locate(state, pc) == location, location, _NO_LOCATION)
            if _can_write(COPY_INSTRUCTIONS[i]):  # noqa: SIM102
                if cycle - start_cycle > _LONGEST_INSTRUCTION or COPY_NUMBERS[i] == _WSYNC:
                    location, scanline = tl.full((), _NO_LOCATION, tl.int32), _get_scanline(cycle)
            return code, location, scanline, pc, a, x, y, nz, carry, cycle, left
    pc, a, x, y, nz, carry, cycle, left = _dispatch_rare(
        number, state, rom, screen, operand, pc, a, x, y, nz, carry, cycle, left
    )
    if cycle - start_cycle > _LONGEST_INSTRUCTION:
        scanline = _get_scanline(cycle)
    return code, tl.full((), _NO_LOCATION, tl.int32), scanline, pc, a, x, y, nz, carry, cycle, left


@triton.jit
def _reduce_min(value: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """The unsigned minimum over the lanes in `mask`, which also reconverges them."""
    return run_ptx("redux.sync.min.u32 $0, $1, $2;", "=r,r,r", [value, mask])


@triton.jit
def _get_key(
    state: tl.tensor, pc: tl.tensor, cycle: tl.tensor, left: tl.tensor, scanline: tl.tensor
) -> tl.tensor:
    return tl.where((left > 0) & (cycle < _FRAME_ENDED), scanline | _locate(state, pc), _FINISHED)


@triton.jit
def _run_instructions(
    state: tl.tensor, rom: tl.tensor, screen: tl.tensor, pc: tl.tensor, a: tl.tensor, x: tl.tensor,
    y: tl.tensor, nz: tl.tensor, carry: tl.tensor, cycle: tl.tensor, left: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """Runs one basic block at a time, of the console that is furthest behind and of all at its location.

    A console's key is the scanline of its last wait, and then its location in the cartridge.
    """
    mask = run_ptx("activemask.b32 $0;", "=r", [])
    scanline = tl.full((), 0, tl.int32)
    key = _get_key(state, pc, cycle, left, scanline)
    lowest = _reduce_min(key, mask)
    while lowest != _FINISHED:
        location = lowest & _NO_LOCATION
        offset = (key & _NO_LOCATION) - location
        # The block also ends where other consoles can join it.
        length = _reduce_min(offset - 1, mask).to(tl.uint32)
        if offset == 0:
            # An instruction has at least one byte, and the next page of the cartridge may be any.
            length = tl.minimum(length, tl.minimum(left - 1, ~location & (_PAGE_BYTES - 1)).to(tl.uint32))
            last = location + length.to(tl.int32)
            code = lookup(rom + _CODE, location)
            running = tl.full((), True, tl.int1)
            while running:
                code, location, scanline, pc, a, x, y, nz, carry, cycle, left = _run_instruction(
                    code, location, scanline, state, rom, screen, pc, a, x, y, nz, carry, cycle, left
                )
                running = location <= last
            key = _get_key(state, pc, cycle, left, scanline)
        lowest = _reduce_min(key, mask)
    return pc, a, x, y, nz, carry, cycle, left


_binding = Binding(triton_lane_primitives, {cpu.run_instructions: _run_instructions})
_execute, _dispatch_rare = _binding.bind_function(cpu.execute), _binding.bind_function(cpu.dispatch)
_locate, _advance = _binding.bind_function(cartridge.locate), _binding.bind_function(machine.advance)


@triton.jit
def get_lane() -> tl.tensor:
    return run_ptx("mov.u32 $0, %laneid;", "=r", [])


@triton.jit
def advance(
    source: tl.tensor, state: tl.tensor, rom: tl.tensor, screen: tl.tensor, command: tl.tensor,
    result: tl.tensor, ink: tl.tensor, stop_at_lost_life: tl.tensor, limit: tl.tensor,
) -> None:  # fmt: skip
    """`machine.advance`, on a copy of the state in shared memory."""
    shared = run_ptx(_DECLARE_STATES, "=r", []) + get_lane() * _STATE_STRIDE
    _advance(source, shared, rom, screen, command, result, ink, stop_at_lost_life, limit)
    copy(state, 0, shared, 0, _STATE_BYTES)
