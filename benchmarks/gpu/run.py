"""Measures the emulator on this machine's GPU beside its peers, and appends the rows that are new.

python -m benchmarks.gpu.run [--output-directory benchmarks/results] [--games Breakout Krull]

Without a GPU it only counts PTX instructions, which needs gcc. "gpu" is the kernel that the emulator
chooses, "warp" the kernel with one console for each warp, and "cpu" the Numba backend on all cores.
"""

import argparse
import gc
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch
import triton
from llvmlite.binding import get_host_cpu_name

from benchmarks.gpu.instructions import count_instructions
from benchmarks.gpu.report import INSTRUCTIONS, RESULTS, SPEED, format_tables
from benchmarks.gpu.speed import time_env, time_gymnasium, time_rollout
from benchmarks.gpu.workloads import sample_episodes
from benchmarks.rows import append_row, has_row
from torchrl_stm.atari.game.games import PAPER_GAMES

TIMERS = {"AtariEnv": time_env, "make_vec": time_gymnasium, "rollout": time_rollout}
SPEED_CASES = [
    *(("AtariEnv", "gpu", count) for count in (256, 4096, 32768)),
    *(("AtariEnv", "warp", count) for count in (256, 4096, 32768)),
    *(("AtariEnv", "cpu", count) for count in (256, 4096)),
    *(("make_vec", "gpu", count) for count in (4096, 32768)),
    ("make_vec", "ale-py", 64),
    *(("rollout", implementation, 65536) for implementation in ("gpu", "warp")),
    ("rollout", "cpu", 8192),
]
INSTRUCTION_CASES = [("envs", 32), ("tree", 32), ("envs", 0)]


def prepare_game(game, table):
    """Returns the game's samples, and its missing rows of instruction counts."""
    torch.set_num_threads(1)
    samples, rows = sample_episodes(game), []
    for workload, lanes in INSTRUCTION_CASES:
        key = {"triton": triton.__version__, "game": game, "workload": workload, "lanes": lanes}
        if not has_row(table, key):
            rows.append(key | {"instructions": round(count_instructions(game, samples, workload, lanes))})
    return samples, rows


def measure_speed(game, samples, table):
    machine = {"gpu": torch.cuda.get_device_name(), "cpu": get_host_cpu_name(), "cores": os.cpu_count()}
    machine |= {"torch": torch.__version__, "triton": triton.__version__}
    torch.set_num_threads(os.cpu_count())
    for interface, implementation, count in SPEED_CASES:
        key = machine | {
            "game": game,
            "interface": interface,
            "implementation": implementation,
            "count": count,
        }
        if not has_row(table, key):
            gc.collect()  # An env has reference cycles, and its memory would count for the next one.
            rate, item_bytes = TIMERS[interface](game, samples, implementation, count)
            append_row(table, key | {"steps_per_second": round(rate), "gpu_bytes_each": item_bytes})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output-directory", type=Path, default=RESULTS)
    parser.add_argument("--games", nargs="+", default=PAPER_GAMES)
    arguments = parser.parse_args()
    directory, games = arguments.output_directory, arguments.games
    directory.mkdir(parents=True, exist_ok=True)

    with ProcessPoolExecutor(min(len(games), os.cpu_count()), get_context("spawn")) as pool:
        prepared = list(pool.map(prepare_game, games, [directory / INSTRUCTIONS] * len(games)))
    for game, (samples, rows) in zip(games, prepared, strict=True):
        for row in rows:
            append_row(directory / INSTRUCTIONS, row)
        if torch.cuda.is_available():
            measure_speed(game, samples, directory / SPEED)
    print(*format_tables(directory), sep="\n\n")


if __name__ == "__main__":
    main()
