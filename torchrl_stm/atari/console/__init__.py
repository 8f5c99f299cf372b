"""The Atari 2600 as integer Python, compiled unchanged by Numba and by Triton.

The reference is ale-py, quirks included, and not the hardware. Code here keeps to what both
compilers accept and agree on:

- memory is reached only through `primitives`;
- values fit 32 signed bits, and `//` and `%` see no negative operand;
- no `break`, `continue`, early `return` or chained comparison;
- a variable keeps one type, and is set before any branch that changes it;
- `and`, `or` and `x if c else y` evaluate both sides, so they never guard a load.
"""
