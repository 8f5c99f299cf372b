"""A held tree on a copied Gymnasium env, beside its floor: TorchRL's own step and the tree's bare steps."""

import statistics
import time

import gymnasium
import pytest
import torch
from torchrl.envs import GymEnv

from torchrl_stm import TreeExpansionTransform, TreeView

DEPTH, STEPS, ROUNDS = 6, 200, 7


@torch.no_grad()
def random_play(env):
    """Yields the processor time of `STEPS` steps, and the simulator steps of their trees."""
    env.set_seed(0)
    data = env.reset()
    while True:
        seconds, simulated = 0.0, 0
        for action in env.action_spec.rand([STEPS]):
            start = time.process_time()
            _, data = env.step_and_maybe_reset(data.set("action", action))
            seconds += time.process_time() - start
            simulated += int(TreeView(data["tree"]).simulator_steps) if "tree" in data else 0
        yield seconds, simulated


def bare_steps(env, count):
    """With no wrapper and no copying."""
    seconds, actions = 0.0, [int(env.action_space.sample()) for _ in range(DEPTH)]
    for _ in range(count // DEPTH):
        env.reset()
        start = time.process_time()
        for action in actions:
            env.step(action)
        seconds += time.process_time() - start
    return seconds


@pytest.mark.parametrize("name", ["CartPole-v1", "Acrobot-v1", "MountainCar-v0"])
def test_a_held_tree_against_its_floor(name, benchmark, report, set_threads):
    plain, bare = random_play(GymEnv(name)), gymnasium.make(name).unwrapped
    held, rounds = random_play(GymEnv(name).append_transform(TreeExpansionTransform(DEPTH, hold=DEPTH))), []

    def one_round():
        seconds, simulated = next(held)
        floor = next(plain)[0] + bare_steps(bare, simulated)
        rounds.append((1e6 * floor / STEPS, seconds / floor))

    benchmark.pedantic(one_round, rounds=ROUNDS, warmup_rounds=1)
    floor_us, ratio = map(statistics.median, zip(*rounds[1:], strict=True))
    report(name, floor_us=floor_us, tree_over_floor=ratio)
