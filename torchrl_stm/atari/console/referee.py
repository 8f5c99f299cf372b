"""Reads a game's score, lives and end from its RAM after each frame.

Each game's rules are compiled to a straight-line program for this stack machine, whose top value
is kept in a variable. An instruction is `argument << 8 | operation`.
"""

from . import layout as at
from . import rom_layout as table
from .primitives import Memory, inline, load, load_word, lookup, outline, store_word

# fmt: off
(
    CONSTANT, BYTE, DECIMAL, VARIABLE,  # push
    ASSIGN, CHOOSE,  # pop one; pop three and push one
    ADD, SUBTRACT, MULTIPLY, BIT_AND, BIT_OR, SHIFT_RIGHT, EQUAL, LESS, MINIMUM, MAXIMUM,  # pop two, push one
) = range(16)
# fmt: on


@inline
def combine(operation: int, left: int, right: int) -> int:
    if operation == ADD:
        value = left + right
    elif operation == SUBTRACT:
        value = left - right
    elif operation == MULTIPLY:
        value = left * right
    elif operation == BIT_AND:
        value = left & right
    elif operation == BIT_OR:
        value = left | right
    elif operation == SHIFT_RIGHT:
        value = left >> (right & 31)
    elif operation == EQUAL:
        value = 1 if left == right else 0
    elif operation == LESS:
        value = 1 if left < right else 0
    elif operation == MINIMUM:
        value = min(left, right)
    else:
        value = max(left, right)
    return value


@outline
def apply_rules(state: Memory, rom: Memory) -> None:
    top = 0
    free = at.SCRATCH
    for index in range(lookup(rom, table.RULE_COUNT)):
        instruction = lookup(rom, table.RULES + index)
        operation = instruction & 0xFF
        argument = instruction >> 8
        if operation <= VARIABLE:
            store_word(state, free, top)
            free += 4
            if operation == CONSTANT:
                top = argument
            elif operation == VARIABLE:
                top = load_word(state, argument)
            else:
                top = load(state, argument)
                if operation == DECIMAL:
                    top -= 6 * (top >> 4)
        else:
            free -= 4
            below = load_word(state, free)
            if operation == ASSIGN:
                store_word(state, argument, top)
                top = below
            elif operation == CHOOSE:
                free -= 4
                top = below if load_word(state, free) != 0 else top
            else:
                top = combine(operation, below, top)
    for index in range(at.SCRATCH_COUNT):
        store_word(state, at.SCRATCH + 4 * index, 0)
