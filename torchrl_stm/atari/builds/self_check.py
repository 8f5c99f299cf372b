"""A short check that a build of the emulator works on this machine."""

import functools
from typing import Any

import torch

from torchrl_stm.atari.builds.emulator import Emulator, hold
from torchrl_stm.atari.builds.lockstep import Lockstep, random_actions
from torchrl_stm.atari.console.rom_layout import ACTION_COUNT
from torchrl_stm.atari.game.names import resolve_game

_CHECKED_FRAMES = 120
_VARIETY = 8  # consoles


def compare_builds(
    reference: Emulator,
    other: Emulator,
    states: torch.Tensor,
    commands: torch.Tensor,
    screens: torch.Tensor,
    **options: Any,
) -> str | None:
    """Runs the commands on both emulators. Returns the first thing that differs, if any."""
    outputs = []
    for emulator in reference, other:
        arguments = [tensor.to(emulator.device, copy=True) for tensor in (states, commands, screens)]
        outputs.append(emulator.advance(*arguments, **options)._asdict() | {"screens": arguments[2]})
    for field, expected in outputs[0].items():
        differences = (outputs[1][field].cpu() != expected.cpu()).nonzero()
        if len(differences):
            first = differences[0].tolist()
            return f"{reference.name}: {field} differ in {len(differences)} places, first at {first}"
    return None


@functools.cache
def _in_play(name: str) -> tuple[torch.Tensor, torch.Tensor]:
    emulator = Emulator(name, "grayscale")
    start, actions = emulator.game.first_start(), torch.tensor(emulator.game.minimal_actions)
    states, screens = emulator.tensor(start.row).repeat(_VARIETY, 1), emulator.screen_from(start.screen)[None]
    for turn in range(1, 6):
        commands = hold(actions[(torch.arange(_VARIETY) // turn + turn) % len(actions)], 10)
        states = emulator.advance(states, commands, screens, keep_screens=False).states
    return states, screens


def steps_in_play(name: str, count: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The states, commands and one screen of `count` varied steps, as a tree takes them."""
    (states, screens), rows = _in_play(name), torch.arange(count)
    return states[rows % _VARIETY], hold(rows % ACTION_COUNT, 4), screens


def self_check(game: str, backend: str, device: torch.device | str) -> str | None:
    """Compares "numba" with ale-py, or "triton" with "numba". Returns the first difference, if any."""
    name = resolve_game(game)
    if backend == "numba":
        pair = Lockstep(name)
        difference = pair.play(random_actions(0, pair.emulator.game.minimal_actions, _CHECKED_FRAMES))
        return None if difference is None else str(difference)

    reference, other = Emulator(name, "grayscale"), Emulator(name, "grayscale", backend, device)
    states, commands, screens = steps_in_play(name, _VARIETY)
    # Two steps each, of which only the second is drawn, as in a held tree.
    commands = commands.repeat_interleave(2, 0)
    differences = (
        compare_builds(reference, other, states, commands, screens, keep_screens=False, steps=2, lanes=lanes)
        for lanes in (0, _VARIETY)  # the warp kernel, and the lane kernel with all consoles in one warp
    )
    return next(filter(None, differences), None)
