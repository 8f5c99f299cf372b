"""Scores of whole games, which outlast episodes and batches."""

import torch
from tensordict import TensorDictBase

from torchrl_stm.training.loop.task import Task


class ScoreKeeper:
    """Adds up each env's points until its game is over."""

    def __init__(self, task: Task, num_envs: int) -> None:
        self.task = task
        self.unfinished = torch.zeros(num_envs, dtype=torch.float64)

    def add(self, steps: TensorDictBase) -> list[tuple[int, int, float]]:
        """Take `[envs, time]` steps, and return the time, env and score of each game that ended."""
        points = self.task.points(steps).reshape(steps.shape).cpu()
        over = self.task.game_over(steps).reshape(steps.shape).cpu()
        totals = self.unfinished[:, None] + points.double().cumsum(1)
        games = []
        for time, env in over.T.nonzero().tolist():
            score = float(totals[env, time])
            games.append((time, env, score))
            totals[env] -= score
        self.unfinished = totals[:, -1].clone()
        return games
