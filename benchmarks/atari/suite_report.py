"""Prints the tables of `torchrl-stm play` in the 57 usual games, and draws their figure, from play.py's rows.

python -m benchmarks.atari.suite_report benchmarks/results/atari_57.csv
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.atari.columns import changes
from benchmarks.atari.published import PUBLISHED
from benchmarks.atari.score_plots import DARK, LIGHT
from benchmarks.rows import Rows, mean, read_rows
from torchrl_stm.atari.game.games import PAPER_GAMES
from torchrl_stm.training.reports.aggregates import (
    human_normalised,
    interquartile_mean,
    median,
    reference_scores,
)
from torchrl_stm.training.reports.markdown import markdown_table

TUNED_ON = {*PAPER_GAMES, "BankHeist", "Freeway", "Frostbite", "StarGunner"}

Scores = Mapping[str, list[float]]
"""Each game's, one for each time that it was played."""


def by_game(rows: Rows) -> dict[str, Rows]:
    """Refuses a table in which some games would count for more than others."""
    games = defaultdict(list)
    for row in rows:
        if flags := changes(row):
            raise ValueError(f"a row of {row['game']} changes {', '.join(sorted(flags))}")
        games[row["game"]].append(row)
    seeds = sorted({row["seed"] for row in rows})
    for game in reference_scores():
        if not seeds or sorted(row["seed"] for row in games[game]) != seeds:
            raise ValueError(f"{game} needs one row for each of the table's seeds")
    return {game: games[game] for game in reference_scores()}


def statistics(scores: Scores, games: Iterable[str]) -> list[str]:
    normalised = [human_normalised(game, scores[game]) for game in games]
    above = sum(runs.mean() > 1 for runs in normalised)
    return [f"{median(*normalised):.2f}", f"{interquartile_mean(*normalised):.2f}", str(above)]


def summary(own: Scores) -> str:
    untuned = [game for game in own if game not in TUNED_ON]
    lines = [
        [name, str(len(games)), *statistics(own, games), "", ""]
        for name, games in [("**`play`**", list(own)), ("`play`, where it was not tuned", untuned)]
    ]
    for agent, published in PUBLISHED.items():
        theirs = statistics({game: [score] for game, score in published.items()}, published)
        wins = sum(np.mean(own[game]) > score for game, score in published.items())
        lines.append([agent, str(len(published)), *theirs, statistics(own, published)[0], str(wins)])
    heads = "Agent", "Games", "Median", "Interquartile mean", "Above human"
    return markdown_table([*heads, "`play`'s median in those games", "Games that `play` wins"], lines)


def marked(game: str) -> str:
    return game + "†" * (game in TUNED_ON)


def each_game(games: dict[str, Rows]) -> str:
    lines = (
        [
            marked(game),
            f"{mean(rows):,.0f}",
            f"{human_normalised(game, mean(rows)):.2f}",
            f"{mean(rows, 'simulator_steps_per_step'):.0f}",
            *(f"{scores[game]:,.0f}" if game in scores else "" for scores in PUBLISHED.values()),
        ]
        for game, rows in games.items()
    )
    return markdown_table(["Game", "`play`", "Human-normalised", "Simulator steps a step", *PUBLISHED], lines)


def draw(own: Scores) -> Figure:
    means = {game: float(human_normalised(game, scores).mean()) for game, scores in own.items()}
    order = sorted(means, key=means.__getitem__, reverse=True)
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.bar([marked(game) for game in order], [means[game] for game in order], color=LIGHT, label="play")
    for agent, marker, colour in [("N-CPL", ".", DARK), ("Rainbow", "x", "#b5542c")]:
        theirs = [human_normalised(game, PUBLISHED[agent].get(game, np.nan)) for game in order]
        axes.plot(theirs, marker, color=colour, markersize=5, label=agent)
    axes.axhline(1, color="black", linewidth=1, label="human")
    axes.set_yscale("symlog", linthresh=1)
    axes.set(ylabel="human-normalised score", xlim=(-1, len(order)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.tick_params("x", rotation=90, labelsize=8)
    axes.legend(frameon=False, ncols=4)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path, help="the figure is written beside it")
    table = parser.parse_args().table
    try:
        games = by_game(read_rows(table))
    except (OSError, ValueError) as error:
        parser.error(str(error))
    scores = {game: [float(row["score"]) for row in rows] for game, rows in games.items()}
    print(summary(scores), each_game(games), sep="\n\n")
    draw(scores).savefig(table.with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    main()
