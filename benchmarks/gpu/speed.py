"""Times the emulator and its peers. Each function returns steps per second and GPU bytes for each item."""

import functools
import os
import time

import ale_py
import gymnasium
import numpy as np
import torch

import torchrl_stm.gym  # noqa: F401
from benchmarks.gpu.workloads import load_episodes, sample_descendants
from torchrl_stm import AtariEnv
from torchrl_stm.atari.builds import triton_kernels
from torchrl_stm.atari.game.games import games

MIN_SECONDS, MIN_CALLS = 0.7, 3
TREE_WIDTH, PATH_STEPS = 1024, 4


def measure_rate(step, warmup_count=2):
    """Calls per second."""

    def get_time():
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter()

    for _ in range(warmup_count):
        step()
    start, call_count = get_time(), 0
    while call_count < MIN_CALLS or get_time() - start < MIN_SECONDS:
        step()
        call_count += 1
    return call_count / (get_time() - start)


def get_warmup_count(game, implementation):
    """A long run finds most warm resets in its cache, which the first steps fill."""
    return 48 if implementation == "gpu" and games()[game].warm_reset else 2


def create_env(game, implementation, **options):
    if implementation == "cpu":
        env = AtariEnv(game, **options)
        env.simulator.emulator.recompile()
        return env
    torch.cuda.reset_peak_memory_stats()
    env = AtariEnv(game, backend="triton", **options)
    if implementation == "warp":
        env.simulator.emulator.launch = functools.partial(triton_kernels.launch_with_lanes, lanes=0)
    return env


def get_peak_bytes(implementation, count):
    return 0 if implementation == "cpu" else torch.cuda.max_memory_allocated() // count


def time_env(game, samples, implementation, count):
    """`AtariEnv` with its defaults, through TorchRL's `step_and_maybe_reset`."""
    env = create_env(game, implementation, num_envs=count)
    env.set_seed(0)
    current = env.reset()
    load_episodes(env, samples)

    def step():
        nonlocal current
        _, current = env.step_and_maybe_reset(env.rand_action(current))

    return count * measure_rate(step, get_warmup_count(game, implementation)), get_peak_bytes(
        implementation, count
    )


def time_gymnasium(game, samples, implementation, count):
    """`make_vec` with its defaults, which are ale-py's: a lost life does not end an episode."""
    if implementation == "ale-py":
        env = ale_py.AtariVectorEnv(games()[game].rom_id, count, num_threads=os.cpu_count())
        env.reset()
        sample_actions = functools.partial(np.random.default_rng(0).integers, env.single_action_space.n)
        return count * measure_rate(lambda: env.step(sample_actions(size=count))), 0
    torch.cuda.reset_peak_memory_stats()
    env = gymnasium.make_vec("torchrl_stm/Atari-v0", count, game=game, device="cuda")
    env.reset(seed=0)
    load_episodes(env, samples)
    sample_actions = functools.partial(torch.randint, int(env.single_action_space.n), device="cuda")
    rate = measure_rate(
        lambda: env.step(sample_actions(size=(count,))), get_warmup_count(game, implementation)
    )
    return count * rate, get_peak_bytes(implementation, count)


def time_rollout(game, samples, implementation, count):
    """Paths of PATH_STEPS steps, from trees of TREE_WIDTH. Steps after a termination are not counted."""
    simulator = create_env(game, implementation, obs_type="ram").simulator
    generator, width = torch.Generator().manual_seed(0), min(TREE_WIDTH, count)
    emulator = create_env(game, "gpu", obs_type="ram").simulator.emulator
    states = sample_descendants(emulator, samples["states"][: count // width], width, generator)
    actions = torch.randint(simulator.num_actions, (count, PATH_STEPS), generator=generator)
    rollout = functools.partial(
        simulator.rollout, states.to(simulator.device), actions.to(simulator.device), 1
    )
    step_count = int(rollout()[1].count_nonzero())
    return step_count * measure_rate(rollout, warmup_count=0), get_peak_bytes(implementation, count)
