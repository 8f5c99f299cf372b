"""`AtariEnv` beside `ale_py.AtariVectorEnv`: random play with standard preprocessing, resets included."""

import statistics

import ale_py
import gymnasium
import numpy as np
import pytest
import torch

import torchrl_stm.gym  # noqa: F401
from torchrl_stm import AtariEnv
from torchrl_stm.atari.builds.emulator import Emulator
from torchrl_stm.atari.game.games import PAPER_GAMES, games

FRAME_SKIP = 4
ROUNDS = 11


def ours(game, count, device):
    env = AtariEnv(game, num_envs=count, episodic_life=False, device=device)
    env.simulator.emulator.recompile()
    env.set_seed(0)
    current = env.reset()

    def step(actions):
        nonlocal current
        _, current = env.step_and_maybe_reset(current.set("action", torch.from_numpy(actions).to(device)))

    return step, len(env.action_names)


def ours_in_gymnasium(game, count, device):
    Emulator(game, "ram").recompile()
    env = gymnasium.make_vec("torchrl_stm/Atari-v0", count, game=game, device=device)
    env.reset(seed=0)
    return env.step, env.single_action_space.n


def theirs(game, count):
    # Its episodic_life would restart the whole game at each lost life, so both sides play whole games.
    env = ale_py.AtariVectorEnv(
        games()[game].rom_id, count, num_threads=torch.get_num_threads(), episodic_life=False
    )
    env.reset()
    return env.step


def frames_per_second(game, count, device, clock, make=ours):
    """The two take turns, so that both meet the same disturbances. Each gets its median round."""
    step, num_actions = make(game, count, device)
    steppers = step, theirs(game, count)
    steps = max(2, min(300, 640 // count))
    generator = np.random.default_rng(0)
    times = [], []
    for _ in range(1 + ROUNDS):
        actions = generator.integers(num_actions, size=(steps, count))
        for stepper, record in zip(steppers, times, strict=True):
            start = clock()
            for row in actions:
                stepper(row)
            record.append(clock() - start)
    return [FRAME_SKIP * steps * count / statistics.median(record[1:]) for record in times]


@pytest.mark.parametrize(("count", "threads"), [(16, 1), (1024, 1), (64, 2)])
def test_batch_sizes(benchmark, report, device, clock, set_threads, count, threads):
    set_threads(threads)
    speed, peer = benchmark.pedantic(frames_per_second, ("Breakout", count, device, clock), rounds=1)
    report(f"Breakout, {count} envs, {threads} threads", frames_per_s=speed, ale_py=peer, ratio=speed / peer)


@pytest.mark.parametrize(("make", "count"), [(ours, 1), (ours, 64), (ours_in_gymnasium, 8)])
def test_the_papers_games(benchmark, report, device, clock, set_threads, make, count):
    speeds = benchmark.pedantic(
        lambda: {game: frames_per_second(game, count, device, clock, make) for game in PAPER_GAMES}, rounds=1
    )
    speeds["geometric mean"] = [
        statistics.geometric_mean(side) for side in zip(*speeds.values(), strict=True)
    ]
    for game, (speed, peer) in speeds.items():
        report(f"{game}, {count} envs", frames_per_s=speed, ale_py=peer, ratio=speed / peer)
