"""Whole games with a fixed policy."""

import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import torch
from tensordict import TensorDictBase
from torch import Tensor, nn
from torchrl.envs import ExplorationType, Transform, TransformedEnv, set_exploration_type
from tqdm import tqdm

from torchrl_stm.training.loop.scores import ScoreKeeper
from torchrl_stm.training.loop.task import Task
from torchrl_stm.training.seeds import Stream, derive_seed
from torchrl_stm.tree.view import TreeView


class Games(NamedTuple):
    scores: list[float]
    unfinished: int
    """How many of the scores are of games that the time limit cut short."""


class Played(NamedTuple):
    scores: list[float]
    unfinished: int
    simulator_steps_per_step: float
    """Over the steps of these games."""
    capped: int
    """How many of the games the env truncated."""


@torch.no_grad()
def play_games(
    task: Task,
    make_tree: Callable[[int], Transform],
    actor: nn.Module,
    *,
    episodes: int,
    num_envs: int,
    seed: int,
    greedy: bool = False,
    video: Path | None = None,
    progress: bool = False,
    time_limit: float | None = None,
) -> Played:
    """Plays `episodes` games, `num_envs` at a time. `make_tree` takes a seed."""
    game_seed, pruning_seed, action_seed = (derive_seed(seed, Stream.EVALUATION, k) for k in range(3))
    game = task.make_env(num_envs)
    game.set_seed(game_seed)
    env = TransformedEnv(game, make_tree(pruning_seed))
    task.seed_globals(action_seed)
    # Each env has a fixed share. Taking the first games to end would favour short ones.
    shares = [len(range(index, episodes, num_envs)) for index in range(num_envs)]
    scores: list[list[float]] = [[] for _ in shares]
    steps = simulated = capped = 0
    lengths = [0] * num_envs
    with (
        task.film(game, video) if video else contextlib.nullcontext() as watch,
        tqdm(total=episodes, unit=" games", miniters=0, mininterval=0.5, disable=not progress) as bar,
        set_exploration_type(ExplorationType.DETERMINISTIC if greedy else ExplorationType.RANDOM),
    ):
        keeper, step = ScoreKeeper(task, num_envs), env.reset()
        deadline = monotonic() + (math.inf if time_limit is None else time_limit)
        while (playing := _playing(scores, shares)) and monotonic() < deadline:
            step = actor(step)
            if watch is not None and not scores[0]:
                watch(step[0], float(keeper.unfinished[0]))
            taken, step = env.step_and_maybe_reset(step)
            steps, simulated = steps + len(playing), simulated + int(_simulator_steps(taken)[playing].sum())
            lengths = [length + 1 for length in lengths]
            longest = max(playing, key=lengths.__getitem__)
            so_far = f"{task.length_in_words(lengths[longest])}, score {keeper.unfinished[longest]:,.0f}"
            bar.set_postfix_str(so_far, refresh=False)
            bar.update(0)
            for _, index, score in keeper.add(taken.unsqueeze(1)):
                lengths[index] = 0
                if len(scores[index]) < shares[index]:
                    capped += int(taken["next", "truncated"][index])
                    scores[index].append(score)
                    bar.update()
    for index in playing:
        scores[index].append(float(keeper.unfinished[index]))
    return Played([score for own in scores for score in own], len(playing), simulated / max(steps, 1), capped)


def _playing(scores: list[list[float]], shares: list[int]) -> list[int]:
    """The envs that have games left."""
    return [index for index, share in enumerate(shares) if len(scores[index]) < share]


def _simulator_steps(taken: TensorDictBase) -> Tensor:
    """Those of the trees that were acted on, and of the trees that a reset has replaced."""
    if "tree" not in taken:
        return torch.zeros(len(taken))
    acted_on, following = (TreeView(step["tree"]).simulator_steps for step in (taken, taken["next"]))
    return acted_on + following * taken["next", "done"].view_as(following)
