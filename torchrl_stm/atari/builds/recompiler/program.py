"""Joins a cartridge's busiest instructions into one LLVM function.

It takes the console and an array of the processor's `Registers`, and runs until it meets an instruction that
it does not have, the frame ends, or few instructions are left. It may run none.
"""

import ast
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from torchrl_stm.atari.builds.recompiler.specialise import LONG, POINTER, WORD, Specialiser
from torchrl_stm.atari.console import bus, cpu, opcodes, primitives
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.console import rom_layout as table
from torchrl_stm.atari.console.cartridge import locate
from torchrl_stm.atari.console.tia import FRAME_ENDED, overrun, write_tia

SYMBOL = "run_recompiled"
_PC, _CYCLE, _LEFT, _REGISTERS = 0, 6, 7, 8


class Place(NamedTuple):
    pc: int
    page: int  # of the image, which was mapped at `pc`

    @property
    def slot(self) -> int:
        return self.pc >> 10 & 15

    @property
    def code(self) -> int:
        """Where `rom` has its instruction."""
        return table.CODE + (self.page << 10 | self.pc & 0x3FF)


def _decoded(code: int) -> int:
    """The interpreter has special cases for the commonest stores to the TIA. Here all have one, but VSYNC."""
    instruction, address = opcodes.INSTRUCTIONS[code & 0xFFFF], code >> 16
    is_store = instruction & 127 in (opcodes.STA, opcodes.STX, opcodes.STY)
    is_direct = instruction >> opcodes.MODE_SHIFT & 15 in (opcodes.ZERO_PAGE, opcodes.ABSOLUTE)
    if is_store and is_direct and not address & 0x1080 and address & 0x3F != at.VSYNC:
        return opcodes.in_mode(instruction, opcodes.TIA_REGISTER, address & 0x3F)
    return instruction


class Program:
    """`module` has the function. `entries` are where it can start, numbered in this order."""

    def __init__(self, rom: np.ndarray, places: Iterable[Place]) -> None:
        self._rom = rom
        self.module = ir.Module()
        kind = ir.FunctionType(ir.VoidType(), [POINTER, POINTER, POINTER, LONG.as_pointer()])
        function = ir.Function(self.module, kind, SYMBOL)
        function.attributes.add("nounwind")
        for pointer in function.args:
            pointer.add_attribute("noalias")
        *self._console, self._saved = function.args
        self._builder = builder = ir.IRBuilder(function.append_basic_block())
        self._source = Specialiser(builder, rom)
        self._registers = [builder.alloca(WORD) for _ in range(_REGISTERS)]
        for number, register in enumerate(self._registers):
            builder.store(builder.trunc(builder.load(self._saved_at(number)), WORD), register)
        self._find, self._leave = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(self._find)

        decoded = sorted(place for place in places if rom[place.code] & 0xFFFF != table.UNDECODED)
        self._blocks = {place: builder.append_basic_block() for place in decoded}
        self._jumped_to: set[Place] = set()
        self._stepped_to: set[Place] = set()
        for place in decoded:
            self._write_instruction(place)
        starts = (place for place in decoded if place in self._jumped_to or place not in self._stepped_to)
        self.entries = list({place.code: place for place in starts}.values())
        self._write_search()
        builder.position_at_end(self._leave)
        for number, register in enumerate(self._registers):
            builder.store(builder.sext(builder.load(register), LONG), self._saved_at(number))
        builder.ret_void()

    def _saved_at(self, number: int) -> Any:
        return self._builder.gep(self._saved, [LONG(number)])

    def _require(self, kind: type, left: Any, right: Any) -> None:
        """Leaves the function unless the comparison holds, which it nearly always does."""
        builder = self._builder
        passed = builder.append_basic_block()
        builder.cbranch(self._source.compare(kind, left, right), passed, self._leave).set_weights([2000, 1])
        builder.position_at_end(passed)

    def _require_budget(self) -> None:
        """Without a jump back, no path is longer than the program. So only loops count what is left."""
        self._require(ast.Gt, self._builder.load(self._registers[_LEFT]), len(self._blocks))

    def _write_instruction(self, place: Place) -> None:
        builder, source = self._builder, self._source
        builder.position_at_end(self._blocks[place])
        code = int(self._rom[place.code])
        instruction = _decoded(code)
        operation, mode = instruction & 127, instruction >> opcodes.MODE_SHIFT & 15
        following = place.pc + (instruction >> opcodes.LENGTH_SHIFT & 3)
        before = [builder.load(register) for register in self._registers[1:]]
        source.called.clear()
        source.inlined.clear()
        # The interpreter takes the rare store that ends a frame.
        source.assumed = {overrun: 0} if mode == opcodes.TIA_REGISTER else {}
        if source.assumed:
            last = int(self._rom[table.OVERRUN_CYCLE]) - (instruction >> opcodes.CYCLES_SHIFT & 15)
            self._require(ast.Lt, before[_CYCLE - 1], last)
        arguments = [instruction, *self._console, code >> 16 & 0xFFFF, place.pc, *before]
        paths = source.fork(cpu.execute, arguments, apart="pc")
        may_switch_banks = bool(source.called & {bus.read_device, bus.write_device})
        for block, registers in paths:
            builder.position_at_end(block)
            for register, value, old in zip(self._registers, registers, [None, *before], strict=True):
                if value is not old:
                    builder.store(source.word(value), register)
            if bus.write_device in source.called or (write_tia in source.inlined and not source.assumed):
                self._require(ast.Lt, registers[_CYCLE], FRAME_ENDED)
            pc = registers[_PC]
            if isinstance(pc, ir.Value) or operation == opcodes.JAM:
                builder.branch(self._find)
                continue
            if pc <= place.pc or mode == opcodes.TIMER_POLL:
                self._require_budget()
            self._go_to(pc, place, may_switch_banks, self._stepped_to if pc == following else self._jumped_to)

    def _go_to(self, pc: int, origin: Place, may_switch_banks: bool, reached: set[Place]) -> None:
        builder = self._builder
        here = Place(pc, origin.page)
        if here.slot == origin.slot and not may_switch_banks:
            reached.add(here)
            builder.branch(self._blocks.get(here, self._leave))
            return
        page = self._source.call(primitives.load, self._console[0], at.PAGES + here.slot)
        switch = builder.switch(page, self._leave)
        for target in (Place(pc, page) for page in range(table.PAGE_COUNT)):
            if target in self._blocks:
                reached.add(target)
                switch.add_case(target.page, self._blocks[target])

    def _write_search(self) -> None:
        """Goes on from an address that is known only as the program runs."""
        builder, source = self._builder, self._source
        state, rom, _ = self._console
        builder.position_at_end(self._find)
        self._require_budget()
        pc = builder.load(self._registers[_PC])
        index = builder.add(source.call(locate, state, pc), WORD(table.CODE))
        code = source.call(primitives.lookup, rom, index)
        self._require(ast.Eq, builder.and_(code, WORD(0xFFFF)), table.RECOMPILED)
        switch = builder.switch(builder.lshr(code, WORD(16)), self._leave)
        for number, place in enumerate(self.entries):
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(number, builder.block)
            self._require(ast.Eq, pc, place.pc)  # the same byte is at several addresses
            builder.branch(self._blocks[place])
