"""Counts the PTX instructions that the console kernels issue, by running them on the CPU."""

import functools

import torch

from benchmarks.gpu.workloads import sample_commands, sample_descendants
from tests.kernels.ptx.driver import ptx_driver
from torchrl_stm.atari.builds import triton_kernels
from torchrl_stm.atari.builds.emulator import Emulator
from torchrl_stm.atari.builds.self_check import compare_builds

WARP_COUNT = 4


def count_instructions(game, samples, workload, lanes):
    """For each console frame of a grayscale step, without the resize. `workload` is "envs" or "tree"."""
    reference, emulator = Emulator(game, "grayscale"), Emulator(game, "grayscale", "triton", "cpu")
    emulator.launch = functools.partial(triton_kernels.launch_with_lanes, lanes=lanes)
    generator, width = torch.Generator().manual_seed(0), max(lanes, 1)
    states = samples["states"][: WARP_COUNT * width]
    screens = reference.screen_from(reference.game.first_start().screen)[None]
    if workload == "tree":
        states = sample_descendants(reference, states[:WARP_COUNT], width, generator)
    else:
        screens = screens.repeat(len(states), 1, 1, 1)
    step = states, sample_commands(reference, len(states), generator), screens
    options = {"keep_screens": workload == "envs", "stop_at_lost_life": True}
    with ptx_driver(checks_races=False) as driver:
        if difference := compare_builds(reference, emulator, *step, **options):
            raise RuntimeError(difference)
        issued = driver.instructions["lane_kernel" if lanes else "warp_kernel"]
    return issued / int(reference.advance(*step, **options).frames_run.sum())
