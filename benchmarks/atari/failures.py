"""Plays games as `torchrl-stm play` does, and records what the tree saw and how each game ended.

python -m benchmarks.atari.failures out.csv --games Bowling Skiing --frames 18000

By default, a game is the one that play.py scored on seed 11.
"""

import argparse
from itertools import pairwise
from pathlib import Path
from statistics import fmean

import torch
from tensordict import TensorDictBase
from torch import nn

from benchmarks.rows import append_row, has_row
from torchrl_stm import RollingTreeTransform, TreeView
from torchrl_stm.kernels.threads import torch_on_one_thread
from torchrl_stm.training import Settings
from torchrl_stm.training.assembly.parts import make_task
from torchrl_stm.training.assembly.playing import tree_options_of
from torchrl_stm.training.learners.rolling import best_leaf_actor
from torchrl_stm.training.loop.games import play_games
from torchrl_stm.training.options import PlayOptions


def watch_game(game: str, seed: int, frames: int, depth: int) -> dict[str, object]:
    settings = Settings.from_preset("rolling", game=game, max_num_frames_per_episode=frames)
    tree_options = tree_options_of(PlayOptions(depth=depth))
    sees_points: list[bool] = []
    lives: list[int] = []

    def note(_: nn.Module, inputs: tuple[TensorDictBase]) -> None:
        tree = TreeView(inputs[0]["tree"])
        sees_points.append(bool((tree.rewards[tree.mask] > 0).any()))
        lives.append(int(inputs[0]["lives"]))

    actor = best_leaf_actor()
    actor.register_forward_pre_hook(note)
    with torch_on_one_thread():
        played = play_games(
            make_task(settings, torch.device("cpu")),
            lambda seed: RollingTreeTransform(**tree_options, seed=seed),
            actor,
            episodes=1,
            num_envs=1,
            seed=seed,
            greedy=True,
        )
    return {
        "score": round(played.scores[0]),
        "simulator_steps_per_step": round(played.simulator_steps_per_step, 1),
        "steps": len(lives),
        "capped": played.capped,
        "spare_lives_lost": sum(after < before for before, after in pairwise(lives)),
        "sees_points": round(fmean(sees_points), 3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--games", nargs="+", required=True)
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--frames", type=int, default=18_000, help="the most in a game")
    parser.add_argument("--depth", type=int, default=PlayOptions().depth)
    options = parser.parse_args()
    for game in options.games:
        key = {"game": game, "seed": options.seed, "frames": options.frames, "depth": options.depth}
        if not has_row(options.table, key):
            append_row(options.table, key | watch_game(**key))


if __name__ == "__main__":
    main()
