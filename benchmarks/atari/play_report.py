"""Shows what the depth, the width and sticky actions do to `torchrl-stm play`, from play.py's rows.

python -m benchmarks.atari.play_report benchmarks/results/atari_play.csv
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.atari.columns import DEFAULTS, of_play, table
from benchmarks.atari.score_plots import draw_games
from benchmarks.rows import Rows, read_rows
from torchrl_stm.training.presets import STICKY_TREE

DEPTH_GAMES, DEPTHS = ("Asteroids", "Gopher", "KungFuMaster"), (DEFAULTS.depth, 32, 256)
WIDTH_GAMES, WIDTHS = ("Asteroids", "Gopher", "Phoenix"), (8, 16, 32, DEFAULTS.max_width, 128, 256)
STICKY_GAMES = ("Breakout", "Gopher", "KungFuMaster", "Phoenix")


def against_depth(rows: Rows) -> str:
    return table(DEPTH_GAMES, {f"Depth {depth}": of_play(rows, depth=depth) for depth in DEPTHS})


def with_sticky_actions(rows: Rows) -> str:
    columns = {
        "No sticky actions": of_play(rows),
        "Sticky": of_play(rows, repeat_action_probability=0.25, **STICKY_TREE),
        "Sticky, with the deep tree": of_play(rows, repeat_action_probability=0.25),
    }
    return table(STICKY_GAMES, columns)


def draw_widths(rows: Rows) -> Figure:
    def scores(game: str, width: int) -> list[float]:
        return [float(row["score"]) for row in of_play(rows, max_width=width)(game)]

    games = {game: {width: scores(game, width) for width in WIDTHS} for game in WIDTH_GAMES}
    return draw_games(games, inches_a_game=3.4, xscale="log", xlabel="width")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path, help="the figure is written beside it")
    path = parser.parse_args().table
    try:
        rows = read_rows(path)
        print(against_depth(rows), with_sticky_actions(rows), sep="\n\n")
        draw_widths(rows).savefig(path.with_suffix(".png"), dpi=110)
    except (OSError, LookupError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
