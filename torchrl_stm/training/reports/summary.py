"""The figures of a report."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np

from torchrl_stm.training.reports import aggregates
from torchrl_stm.training.reports.results import Result, runs_in

STATISTICS = {"median": aggregates.median, "interquartile mean": aggregates.interquartile_mean}


class Estimate(NamedTuple):
    value: float
    interval: tuple[float, float] | None


class Cell(NamedTuple):
    runs: np.ndarray
    simulator_steps_per_step: float


@dataclass(frozen=True)
class Summary:
    """Scores by agent and game.

    Attributes:
        pooled: The games that have a human score, and that every agent has played.
        overall: By agent and statistic, over those games.
    """

    protocol: str
    games: list[str]
    cells: dict[str, dict[str, Cell]]
    pooled: list[str]
    overall: dict[str, dict[str, Estimate]]


def summarise(results: Sequence[Result]) -> Summary:
    grouped = defaultdict(list)
    for result in results:
        grouped[result.agent, result.game].append(result)
    cells: dict[str, dict[str, Cell]] = {}
    for (agent, game), own in sorted(grouped.items()):
        cost = fmean(result.simulator_steps_per_step for result in own)
        cells.setdefault(agent, {})[game] = Cell(np.array(runs_in(own)), cost)
    games = sorted({game for _, game in grouped})
    pooled = sorted(set(aggregates.reference_scores()).intersection(*cells.values()))
    overall = {agent: _estimates(own, pooled) for agent, own in cells.items() if pooled}
    return Summary(results[0].protocol, games, cells, pooled, overall)


def _estimates(cells: dict[str, Cell], games: list[str]) -> dict[str, Estimate]:
    scores = [aggregates.human_normalised(game, cells[game].runs) for game in games]
    return {
        name: Estimate(float(statistic(*scores)), aggregates.bootstrap_interval(statistic, scores))
        for name, statistic in STATISTICS.items()
    }
