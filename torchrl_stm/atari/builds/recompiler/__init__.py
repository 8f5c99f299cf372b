"""Compiles the busiest instructions of one cartridge to machine code, for the CPU build.

`profile` finds them. `specialise` runs the console's own `cpu.execute` on each with the instruction, its
operand and its address known, which leaves a few machine instructions. `program` joins those by direct jumps,
`compiler` compiles the result, `linking` loads it, and `library` says when. The interpreter runs the rest.
"""

import warnings


def warn_of_failure(game: str, error: Exception) -> None:
    warnings.warn(
        f"{game} runs on the interpreter, at about half the speed and with the same results, because the "
        f"recompiler failed: {type(error).__name__}: {error}",
        RuntimeWarning,
        stacklevel=2,
    )
