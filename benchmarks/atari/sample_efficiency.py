"""Prints and draws the scores after 100,000 steps beside published ones, from the rows that run.py wrote.

python -m benchmarks.atari.sample_efficiency benchmarks/results/atari_100k.csv
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.atari.score_plots import scores_in
from benchmarks.rows import Rows, read_rows
from torchrl_stm.training.reports.markdown import markdown_table

# SimPLe and EfficientZero, as tabled by Alonso et al., "Diffusion for World Modeling" (2024).
PUBLISHED = {
    "Breakout": (16, 414),
    "Gopher": (597, 3260),
    "Krull": (2205, 5663),
    "KungFuMaster": (14863, 30945),
}
AGENTS = "SimPLe", "EfficientZero", "Tree"


def scores(row: dict[str, str]) -> tuple[float, ...]:
    return *PUBLISHED[row["game"]], float(row["score"])


def print_table(rows: Rows) -> None:
    columns = "Game", *AGENTS, "Its games", "Simulator steps", "Minutes", "Peak memory"
    lines = []
    for row in rows:
        best = max(scores(row))
        cells = [f"**{score:,.0f}**" if score == best else f"{score:,.0f}" for score in scores(row)]
        cells += [row["episodes"], f"{int(row['simulator_steps']) / 1e6:.1f}M"]
        cells += [f"{int(row['seconds']) / 60:.0f}", f"{int(row['peak_mb']) / 1e3:.1f} GB"]
        lines.append([row["game"], *cells])
    print(markdown_table(columns, lines))


def draw(rows: Rows) -> Figure:
    figure = Figure(figsize=(2.2 * len(rows) + 1, 2.1), layout="constrained")
    for axes, row in zip(figure.subplots(1, len(rows), sharey=True, squeeze=False)[0], rows, strict=True):
        axes.barh(AGENTS, scores(row), color=["#c8c8c8", "#c8c8c8", "#9cc3e6"])
        games = scores_in(row)
        axes.plot(games, ["Tree"] * len(games), ".", color="#1f4e79")
        axes.set_title(row["game"])
        axes.locator_params("x", nbins=3)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("score after 100,000 steps (dots: single games); only the tree has a simulator", size=10)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path, help="the figure is written beside it")
    table = parser.parse_args().table
    if not table.is_file() or not (rows := sorted(read_rows(table), key=lambda row: row["game"])):
        parser.error(f"there are no rows in {table}")
    if unknown := {row["game"] for row in rows} - set(PUBLISHED):
        parser.error(f"there is no published score for {', '.join(sorted(unknown))}")
    print_table(rows)
    draw(rows).savefig(table.with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    main()
