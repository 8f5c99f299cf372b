"""Chooses the nodes that are expanded when the next level would be too wide."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import to_array, to_tensor
from torchrl_stm.kernels.rows import number_by_env, sum_rows
from torchrl_stm.kernels.selection import best_first, select_covering
from torchrl_stm.tree.entry.layout import TreeLayout
from torchrl_stm.tree.growth.branchers import Brancher
from torchrl_stm.tree.growth.generator import PruningGenerator
from torchrl_stm.tree.growth.level import Level
from torchrl_stm.tree.growth.observer import Observer
from torchrl_stm.tree.growth.schedule import Stretch
from torchrl_stm.tree.settings import Prune, TreeSettings


@dataclass
class Pruner:
    """Prunes the envs whose nodes would get more children from `brancher` than the layout's width."""

    settings: TreeSettings
    layout: TreeLayout
    observer: Observer
    generator: PruningGenerator
    brancher: Brancher
    num_envs: int

    def __call__(self, level: Level, stretch: Stretch) -> Level:
        depth, width = stretch.start, self.layout.width
        if width is None or not self.layout.crowded[depth]:
            return level
        branching = self.brancher.count(level, stretch) * self.layout.num_outcomes
        children = level.valid * 1 + level.live * (branching - 1)
        crowded = sum_rows(children, level.envs, self.num_envs) > width
        if self.observer.host.is_free(crowded) and not crowded.any():
            return level
        scores = to_tensor(level.rewards)
        if self.settings.scorer is not None:
            wanted = level.live & crowded[level.envs]
            values = self.observer.score(self.settings.scorer, level, wanted, self.brancher.legal)
            scores = scores + self.settings.discount(depth) * values
        draws = self.generator.uniform(depth, 1 + min(width, len(scores)), scores.device)
        return prune(
            level, scores, to_tensor(crowded), draws, self.settings.prune, self.layout.parents[depth]
        )


def prune(level: Level, scores: Tensor, crowded: Tensor, draws: Tensor, method: Prune, limit: int) -> Level:
    """Keeps at most `limit` nodes of each crowded env, with each first action's probabilities summing to 1.

    Args:
        level: `N` rows.
        scores: `[N]`.
        crowded: `[B]`, the envs to prune.
        draws: `[B, 1 + W]` uniform numbers, where no env has more than `W` nodes.
        method: How to choose.
        limit: At least the number of actions.
    """
    num_envs, width = draws.shape[0], draws.shape[1] - 1
    offsets, draws = draws[:, 0], draws[:, 1:]
    num_rows = len(scores)
    # One padded row an env. Invalid rows go to a spare cell, and empty cells point to a spare row.
    places, _ = number_by_env(level.valid, level.envs, num_envs)
    cells = to_tensor(level.envs * width + places).where(to_tensor(level.valid), num_envs * width)
    rows = cells.new_full((num_envs * width + 1,), num_rows)
    rows = rows.scatter_(0, cells, torch.arange(num_rows, device=cells.device))[:-1].view(num_envs, width)

    scores = torch.nn.functional.pad(scores, (0, 1), value=-torch.inf).take(rows)
    if method == "sample":
        scores = scores - (-draws.log()).log()  # The best under Gumbel noise are a draw without replacement.
    rows = rows.gather(1, best_first(scores, draws)).flatten()
    probabilities = torch.nn.functional.pad(to_tensor(level.probabilities), (0, 0, 0, 1))
    before = probabilities.index_select(0, rows).view(num_envs, width, -1)
    after = _resample(before, offsets, limit) if method == "unbiased" else _keep_best(before, limit)
    after = torch.where(crowded.view(-1, 1, 1), after, before)
    probabilities = probabilities.index_copy_(0, rows, after.flatten(0, 1))[:-1]
    kept = to_array(probabilities.amax(1) > 0)
    return level._replace(valid=level.valid & kept, probabilities=to_array(probabilities))


def _keep_best(probabilities: Tensor, limit: int) -> Tensor:
    kept = probabilities * select_covering(probabilities > 0, limit).unsqueeze(2)
    total = kept.sum(1, keepdim=True)
    return kept / total.where(total > 0, 1)  # An illegal first action has no nodes.


def _resample(probabilities: Tensor, offsets: Tensor, limit: int) -> Tensor:
    """Systematic resampling of each first action's nodes, which come ordered by score.

    A node's expected new probability is its old one. The order spreads the picks over the scores, and
    the shared offset makes actions with equal subtrees pick the same nodes, so they share one budget.
    """
    columns = probabilities.transpose(1, 2)
    repeats = (columns.unsqueeze(1) == columns.unsqueeze(2)).all(3).tril(-1).any(2)
    picks = (limit // (~repeats & columns.any(2)).sum(1).clamp_min(1)).view(-1, 1, 1)
    cumulative = probabilities.double().cumsum(1)
    total = cumulative[:, -1:]
    passed = (cumulative / total.where(total > 0, 1) * picks + offsets.view(-1, 1, 1)).floor()
    return (passed.diff(dim=1, prepend=torch.zeros_like(passed[:, :1])) / picks).to(probabilities.dtype)
