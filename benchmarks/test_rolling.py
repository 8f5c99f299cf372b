"""The rolling tree's time beside the held tree's, and its memory over a whole game. Linux only."""

import os
import statistics

import pytest
import torch
from torchrl.envs import TransformedEnv

from scripts.check_memory import resident_megabytes
from torchrl_stm import AtariEnv, RollingTreeTransform, SoftTreeMaxActor, TreeExpansionTransform, TreeView
from torchrl_stm.atari.game.games import PAPER_GAMES
from torchrl_stm.training.assembly.playing import tree_options_of
from torchrl_stm.training.options import PlayOptions

WARM_UP_STEPS, ROUNDS, STEPS_A_ROUND = 100, 5, 40
STEPS_A_GAME, PARTS = 4500, 6


@torch.no_grad()
def steps_of(game, tree, device):
    """Yields the simulator steps of each step of play, by an actor with no network."""
    env, actor = TransformedEnv(AtariEnv(game, device=device), tree), SoftTreeMaxActor()
    env.set_seed(0)
    data = env.reset()
    while True:
        _, data = env.step_and_maybe_reset(actor(data))
        yield int(TreeView(data["tree"]).simulator_steps)


def test_a_step_beside_the_held_trees(device, one_thread_clock, report):
    ratios = {"depth_96": [], "depth_256": []}
    for game in PAPER_GAMES:
        trees = {
            "held": TreeExpansionTransform(12, hold=12),
            "depth_96": RollingTreeTransform(96),
            "depth_256": RollingTreeTransform(256),
        }
        plays = {name: steps_of(game, tree, device) for name, tree in trees.items()}
        seconds, simulated = {name: [] for name in plays}, dict.fromkeys(plays, 0)
        for count in [WARM_UP_STEPS] + [STEPS_A_ROUND] * ROUNDS:
            for name, steps in plays.items():
                start = one_thread_clock()
                simulated[name] += sum(next(steps) for _ in range(count))
                seconds[name].append((one_thread_clock() - start) / count)
        # A round may simulate nothing: at a dead end, a tree waits until it has saved for a retreat.
        assert min(simulated.values()) > WARM_UP_STEPS + STEPS_A_ROUND * ROUNDS
        held, *others = (statistics.median(times[1:]) for times in seconds.values())
        for own, time in zip(ratios.values(), others, strict=True):
            own.append(time / held)
        report(game, held_ms=1000 * held, **{name: own[-1] for name, own in ratios.items()})
    report("geometric mean", **{name: statistics.geometric_mean(own) for name, own in ratios.items()})


@pytest.mark.parametrize("game", ["Gopher"])
def test_memory_over_a_whole_game(game, device, set_threads, report):
    tree = RollingTreeTransform(**tree_options_of(PlayOptions()))
    steps, megabytes = steps_of(game, tree, device), []
    for _ in range(PARTS):
        assert sum(next(steps) for _ in range(STEPS_A_GAME // PARTS))
        megabytes.append(resident_megabytes(os.getpid()))
    report(game, first_sixth_mb=megabytes[0], last_mb=megabytes[-1], ratio=megabytes[-1] / megabytes[0])
