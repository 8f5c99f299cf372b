"""The console of the warp kernel: one for each warp, with its state in global memory."""

import triton
import triton.language as tl

from torchrl_stm.atari.builds import triton_primitives
from torchrl_stm.atari.builds.triton_binding import (
    COPY_COUNT,
    COPY_INSTRUCTIONS,
    COPY_NUMBERS,
    Binding,
    mark_copy,
)
from torchrl_stm.atari.console import cpu, machine


@triton.jit
def _dispatch(
    number: tl.tensor, state: tl.tensor, rom: tl.tensor, screen: tl.tensor, operand: tl.tensor, pc: tl.tensor,
    a: tl.tensor, x: tl.tensor, y: tl.tensor, nz: tl.tensor, carry: tl.tensor, cycle: tl.tensor,
    left: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """A copy of `execute` for each frequent instruction. The compiler makes one jump of these tests."""
    for i in tl.static_range(COPY_COUNT):
        if number == COPY_NUMBERS[i]:
            mark_copy(i)
            return _execute(
                COPY_INSTRUCTIONS[i], state, rom, screen, operand, pc, a, x, y, nz, carry, cycle, left
            )
    return _dispatch_rare(number, state, rom, screen, operand, pc, a, x, y, nz, carry, cycle, left)


_binding = Binding(triton_primitives, {cpu.dispatch: _dispatch})
_execute, _dispatch_rare = _binding.bind_function(cpu.execute), _binding.bind_function(cpu.dispatch)
advance = _binding.bind_function(machine.advance)
