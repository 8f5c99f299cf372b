"""Compares the emulator with ale-py on every frame: `python -m torchrl_stm.atari.verify`."""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import numpy as np
import tyro

from torchrl_stm.atari.builds.lockstep import Difference, Lockstep, random_actions
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.game.games import games
from torchrl_stm.atari.game.names import resolve_game
from torchrl_stm.atari.game.rules import compile_rules

_FRAMES_BETWEEN_POKES = 50
_POKED_VALUES = (0, 1, 2, 5, 9, 0x10, 0x50, 0x90, 0x98, 0x99)  # valid decimal, and close to carries and ends


def play_from_reset(pair: Lockstep, seed: int, frames: int) -> Difference | None:
    """Random and held actions: the game's minimal set for even seeds, and all 18 for odd ones."""
    actions = range(18) if seed % 2 else pair.emulator.game.minimal_actions
    return pair.play(random_actions(seed, actions, frames))


def play_late_game(pair: Lockstep, seed: int, frames: int) -> Difference | None:
    """Imports the state that ale-py reaches with endless lives, then plays on, poking score and lives."""
    game = pair.emulator.game
    addresses = compile_rules(game.game).addresses
    poked = sorted(address for group in addresses.values() for address in group if address < at.CARTRIDGE_RAM)
    generator = np.random.default_rng(seed)
    pair.skip_ahead(random_actions(seed, game.minimal_actions, frames), frozen=addresses["lives"])
    actions = random_actions(seed + 1, game.minimal_actions, frames // 2)
    for start in range(0, len(actions), _FRAMES_BETWEEN_POKES):
        if difference := pair.play(actions[start : start + _FRAMES_BETWEEN_POKES]):
            return difference
        pair.poke(int(generator.choice(poked)), int(generator.choice(_POKED_VALUES)))
    return None


@dataclass(frozen=True)
class Verification:
    """Checks RAM, every pixel, reward, lives and game over against an uninterrupted ale-py."""

    games: tuple[str, ...] = ()
    """The games to check; all of them by default."""
    frames: int = 10_000
    """Frames to play from a reset, for each seed."""
    seeds: int = 3
    """How many seeds to play. The odd ones use the full action set."""
    late_frames: int = 4_000
    """Frames that ale-py plays alone before its state is imported and poked for half as many."""
    recompile: bool = True
    """Run each game's busiest code recompiled, as a long run does. Without it, all is interpreted."""
    processes: int = 1
    """Games to check at a time."""

    def check(self, name: str) -> tuple[bool, str]:
        runs = [(play_from_reset, seed, self.frames) for seed in range(self.seeds)]
        games_ended = 0
        for play, seed, frames in [*runs, (play_late_game, 0, self.late_frames)]:
            pair = Lockstep(name)
            if self.recompile:
                pair.emulator.recompile()
            if difference := play(pair, seed, frames):
                return False, f"{difference} ({play.__name__}, seed {seed})"
            games_ended += pair.games_ended
        return True, f"{name} is exact, through {games_ended} game overs"


def main(arguments: list[str] | None = None) -> int:
    verification = tyro.cli(Verification, args=arguments)
    try:
        names = [resolve_game(name) for name in verification.games] or list(games())
        for flag, lowest in ("frames", 1), ("seeds", 1), ("late_frames", 0), ("processes", 1):
            if getattr(verification, flag) < lowest:
                raise ValueError(f"--{flag.replace('_', '-')} must be at least {lowest}.")
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2

    exact = 0
    with ProcessPoolExecutor(verification.processes, get_context("spawn")) as pool:
        for passed, report in (pool.map if verification.processes > 1 else map)(verification.check, names):
            exact += passed
            print(report, flush=True)
    print(f"{exact} of {len(names)} games are exact")
    return 0 if exact == len(names) else 1


if __name__ == "__main__":
    sys.exit(main())
