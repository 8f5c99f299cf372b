"""Draws score and gradient variance against the horizon, from the rows of run.py and variance.py.

python -m benchmarks.atari.horizon benchmarks/results/atari_horizon.csv benchmarks/results/atari_variance.csv
"""

import argparse
import re
from collections import defaultdict
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.atari.score_plots import DARK, LIGHT, Scores, draw_scores, scores_in
from benchmarks.rows import Rows, read_rows


def trained_horizon(row: dict[str, str]) -> int:
    depth = re.search(r"--depth (\d+)", row["settings"])
    return int(depth[1]) if depth else 1  # the settings name only what differs from `on-policy`


def by_horizon(rows: Rows, horizons: list[int]) -> Scores:
    scores = defaultdict(list)
    for row in sorted(rows, key=trained_horizon):
        scores[horizons.index(trained_horizon(row))] += scores_in(row)
    return scores


def draw_variances(axes: Axes, rows: Rows, horizons: list[int]) -> None:
    rows = sorted(rows, key=lambda row: int(row["horizon"]))
    places = [horizons.index(int(row["horizon"])) for row in rows]
    mean, low, high = ([float(row[f"variance{end}"]) for row in rows] for end in ("", "_low", "_high"))
    axes.vlines(places, low, high, color=LIGHT, linewidth=4)
    axes.plot(places, mean, "o-", color=DARK)
    axes.set(yscale="log", xlabel="horizon, in agent steps")


def draw(scores: Rows, variances: Rows) -> Figure:
    games = sorted({row["game"] for row in scores + variances})
    horizons = sorted({*map(trained_horizon, scores), *(int(row["horizon"]) for row in variances)})
    figure = Figure(figsize=(3.6 * len(games), 4.6), layout="constrained")
    grid = figure.subplots(2, len(games), sharex=True, squeeze=False)
    for game, (above, below) in zip(games, grid.T, strict=True):
        above.set_title(game)
        draw_scores(above, by_horizon([row for row in scores if row["game"] == game], horizons))
        draw_variances(below, [row for row in variances if row["game"] == game], horizons)
        below.set_xticks(range(len(horizons)), map(str, horizons))
    grid[0, 0].set_ylabel("score (dots: single games)")
    grid[1, 0].set_ylabel("variance (95% interval)")
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scores", type=Path, help="the figure is written beside it")
    parser.add_argument("variances", type=Path)
    options = parser.parse_args()
    figure = draw(read_rows(options.scores), read_rows(options.variances))
    figure.savefig(options.scores.with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    main()
