"""Prints the tables of `--preset rolling`, and draws its figures, from the rows of learn.py and play.py.

python -m benchmarks.atari.learn_report benchmarks/results/atari_{learning,play}.csv

A table that lacks a row is left out, and the row is named.
"""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.atari.columns import Column, of_play, of_run, table
from benchmarks.atari.play_report import STICKY_GAMES
from benchmarks.atari.published import PUBLISHED
from benchmarks.atari.score_plots import draw_agents, draw_games, scores_in
from benchmarks.rows import Rows, read_rows
from torchrl_stm.atari.game.games import PAPER_GAMES
from torchrl_stm.training import Settings

ROLLING, HELD, PPO = "--preset rolling", "--preset held", "--preset ppo"
STICKY = "--repeat-action-probability 0.25"
# These ran on one kind of processor, so their minutes are equal. All other rows are of seed 1.
ROLLING_SEEDS, BASELINE_SEEDS = (2, 3, 4), (4,)
ABLATED_GAMES = ("KungFuMaster", "NameThisGame", "Phoenix", "VideoPinball")
ABLATIONS = {"No behaviour policy": "--explore 1", "No value": "--critic-coeff 0", "Depth 12": "--depth 12"}
CURVE_GAMES, CURVE_MINUTES = ("KungFuMaster", "Phoenix"), (0, 2, 6, 15, 30)
NARROW = 8
IW1 = PUBLISHED["IW(1)"]


def of_play_like(played: Rows, preset: Settings, **flags: float) -> Column:
    """`play` with the preset's simulator budget."""
    names = "depth", "hold", "max_width", "budget", "repeat_action_probability"
    return of_play(played, **{name: getattr(preset, name) for name in names} | flags)


def agents(learned: Rows, played: Rows) -> dict[str, Column]:
    run = partial(of_run, learned)
    return {
        "`rolling`": run(ROLLING, seeds=ROLLING_SEEDS),
        "`rolling`, untrained": run(ROLLING, 0),
        "`play`": of_play_like(played, Settings.from_preset("rolling")),
        "`held`": run(HELD, seeds=BASELINE_SEEDS),
        "`held`, untrained": run(HELD, 0),
        "`ppo`": run(PPO, seeds=BASELINE_SEEDS),
    }


def tables(learned: Rows, played: Rows) -> list[tuple[Sequence[str], dict[str, Column]]]:
    run, plain = partial(of_run, learned), Settings.from_preset("rolling")
    sticky = {
        "`rolling`": run(f"{ROLLING} {STICKY}"),
        "`play`": of_play_like(played, Settings.from_preset("rolling", repeat_action_probability=0.25)),
        "`held`": run(f"{HELD} {STICKY}"),
        "`held`, untrained": run(f"{HELD} {STICKY}", 0),
    }
    published = {"IW(1)": lambda game: [{"score": str(IW1[game])}] if game in IW1 else []}
    narrow = {
        f"`rolling` at width {NARROW}": run(ROLLING, flags=f"--max-width {NARROW}"),
        f"`play` at width {NARROW}": of_play_like(played, plain, max_width=NARROW),
    }
    alone = {f"`{train.split()[1]}` at depth 0": run(train, flags="--depth 0") for train in (ROLLING, HELD)}
    ablated = {name: run(f"{ROLLING} {flags}") for name, flags in ABLATIONS.items()}
    return [
        (PAPER_GAMES, agents(learned, played) | published),
        (PAPER_GAMES, narrow),
        (PAPER_GAMES, {"`rolling`": run(ROLLING)} | alone),
        (STICKY_GAMES, sticky),
        (ABLATED_GAMES, {"`rolling`": run(ROLLING)} | ablated),
    ]


def _single_games(rows: Rows) -> list[float]:
    return [score for row in rows for score in scores_in(row)]


def draw_comparison(learned: Rows, played: Rows) -> Figure:
    columns = {name.replace("`", ""): column for name, column in agents(learned, played).items()}
    return draw_agents(
        {
            game: {name: _single_games(column(game)) for name, column in columns.items()}
            for game in PAPER_GAMES
        }
    )


def draw_curves(learned: Rows) -> Figure:
    games = {
        game: {minutes: _single_games(of_run(learned, ROLLING, minutes)(game)) for minutes in CURVE_MINUTES}
        for game in CURVE_GAMES
    }
    return draw_games(games, inches_a_game=3.8, xlabel="minutes of training")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("learned", type=Path, help="the figures are written beside it")
    parser.add_argument("played", type=Path)
    paths = parser.parse_args()
    learned, played = read_rows(paths.learned), read_rows(paths.played)
    for games, columns in tables(learned, played):
        try:
            print(table(games, columns), end="\n\n")
        except LookupError as error:
            print(f"A table is left out: {error}", file=sys.stderr)
    figures = {"": partial(draw_comparison, learned, played), "_curves": partial(draw_curves, learned)}
    for ending, draw in figures.items():
        try:
            draw().savefig(paths.learned.with_name(f"{paths.learned.stem}{ending}.png"), dpi=110)
        except LookupError as error:
            print(f"A figure is left out: {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
