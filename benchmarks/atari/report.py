"""Prints the table of the comparison with PPO, and draws its figure, from the rows that run.py wrote.

python -m benchmarks.atari.report benchmarks/results/atari_equal_time.csv

A game's brackets hold the range of its seeds. The last row's hold a 95% bootstrap interval over seeds.
"""

import argparse
import itertools
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.rows import read_rows
from torchrl_stm.training.reports.aggregates import (
    bootstrap_interval,
    human_normalised,
    median,
    reference_scores,
)
from torchrl_stm.training.reports.markdown import markdown_table, with_range


@dataclass
class Comparison:
    games: list[str]
    seeds: list[int]
    # Each is [PPO or tree, game, seed].
    scores: np.ndarray
    steps: np.ndarray
    simulator_steps: np.ndarray

    def normalised(self) -> np.ndarray:
        by_game = [human_normalised(game, self.scores[:, place]) for place, game in enumerate(self.games)]
        return np.stack(by_game, 1)


def read(table: Path, seeds: list[int] | None) -> Comparison:
    """Refuses a table with gaps or repeats, in which some games would count for more than others."""
    runs = defaultdict(list)
    for row in read_rows(table):
        if seeds is None or int(row["seed"]) in seeds:
            side = "PPO" if "--depth 0" in row["settings"] else "the tree"
            runs[side, row["game"], int(row["seed"])].append(row)
    if not runs:
        raise ValueError(f"{table} has no rows to compare")
    games = sorted({game for _, game, _ in runs})
    seeds = sorted(set(seeds or (seed for *_, seed in runs)))
    if unknown := set(games) - set(reference_scores()):
        raise ValueError(f"there is no human score for {', '.join(sorted(unknown))}")
    keys = list(itertools.product(("PPO", "the tree"), games, seeds))
    for side, game, seed in keys:
        if (count := len(runs[side, game, seed])) != 1:
            raise ValueError(f"{table} has {count} rows of {side} in {game} on seed {seed}, and needs 1")
    columns = ([float(runs[key][0][name]) for key in keys] for name in ("score", "steps", "simulator_steps"))
    return Comparison(games, seeds, *(np.reshape(column, (2, len(games), -1)) for column in columns))


def overall_ratio(scores: np.ndarray) -> np.ndarray:
    """The geometric mean over games, of `[PPO or tree, game, ...]` scores."""
    return np.exp(np.log(scores[1] / scores[0]).mean(0))


def ratio_of_means(*games: np.ndarray) -> np.ndarray:
    """The seeds of PPO in each game, and then those of the tree."""
    means = np.array([seeds.mean(-1) for seeds in games])
    return overall_ratio(means.reshape(2, len(games) // 2, *means.shape[1:]))


def estimate(statistic, games: np.ndarray, style: str) -> str:
    return with_range(statistic(*games), bootstrap_interval(statistic, list(games)), style)


def print_table(runs: Comparison) -> None:
    means, normalised, lines = runs.scores.mean(-1), runs.normalised(), []
    for place, game in enumerate(runs.games):
        ppo, tree = means[:, place]
        cells = [f"{ppo:,.0f}", f"{tree:,.0f}", f"{tree / ppo:.1f}"]
        cells += [with_range(own.mean(), (own.min(), own.max()), ".2f") for own in normalised[:, place]]
        cells += [f"{seeds.mean() / 1e3:.0f}k" for seeds in runs.steps[:, place]]
        lines.append([game, *cells, f"{runs.simulator_steps[1, place].mean() / 1e6:.1f}M"])
    ratio = estimate(ratio_of_means, np.concatenate(runs.scores), ".1f")
    medians = (estimate(median, side, ".2f") for side in normalised)
    lines.append(["**Geometric mean; median**", "", "", f"**{ratio}**", *medians, "", "", ""])
    columns = "Game", "PPO", "Tree", "Ratio", "Human-normalised, PPO", "Tree", "Agent steps, PPO", "Tree"
    print(markdown_table([*columns, "Simulator steps"], lines), end="\n\n")
    for seed, alone in zip(runs.seeds, overall_ratio(runs.scores), strict=True):
        print(f"Seed {seed} alone: {alone:.1f}")


def draw(runs: Comparison) -> Figure:
    over_ppo = runs.scores / runs.scores[0].mean(-1, keepdims=True)
    order = over_ppo[1].mean(-1).argsort()
    ppo, tree = over_ppo[:, order]
    places = np.indices(tree.shape)[0].ravel()
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.barh([runs.games[game] for game in order], tree.mean(-1) - 1, left=1, color="#9cc3e6")
    axes.plot(tree.ravel(), places, ".", color="#1f4e79", label="a seed of the tree")
    axes.plot(ppo.ravel(), places, "x", color="#b5542c", markersize=4, label="a seed of PPO")
    for place, ratio in enumerate(tree.mean(-1)):
        axes.text(1.01, place, f"{ratio:.1f}x", transform=axes.get_yaxis_transform(), va="center")
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="score over PPO's mean at equal time")
    ticks = [tick for tick in (0.5, 1, 2, 5, 10, 20, 50) if axes.get_xlim()[0] <= tick <= axes.get_xlim()[1]]
    axes.set_xticks(ticks, [f"{tick}x" for tick in ticks])
    axes.legend(loc="lower right", frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path, help="the figure is written beside it")
    parser.add_argument("--seeds", type=int, nargs="+", help="by default, all in the table")
    options = parser.parse_args()
    try:
        runs = read(options.table, options.seeds)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print_table(runs)
    draw(runs).savefig(options.table.with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    main()
