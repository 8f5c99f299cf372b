"""Prints the table of the games in which `torchrl-stm play` fails, from the rows of failures.py.

python -m benchmarks.atari.failures_report benchmarks/results/atari_failures.csv
"""

import argparse
from pathlib import Path

from benchmarks.atari.columns import DEFAULTS
from benchmarks.rows import Rows, read_rows
from torchrl_stm.training.reports.aggregates import human_normalised
from torchrl_stm.training.reports.markdown import markdown_table

USUAL, DEEPER, LONGER = (18_000, DEFAULTS.depth), (18_000, 256), (108_000, DEFAULTS.depth)
"""Frames and depth."""


def failures(rows: Rows) -> str:
    runs = {(row["game"], int(row["frames"]), int(row["depth"])): row for row in rows}

    def line(game: str) -> list[str]:
        usual = runs[game, *USUAL]
        scores = (
            f"{human_normalised(game, float(row['score'])):.2f}" if (row := runs.get((game, *way))) else ""
            for way in (USUAL, DEEPER, LONGER)
        )
        ended = "at the limit" if int(usual["capped"]) else f"at step {int(usual['steps']):,}"
        return [game, ended, f"{float(usual['sees_points']):.0%}", *scores]

    heads = "Game", "Ends", "Points in sight", "Score", "At depth 256", "With 108,000 frames"
    return markdown_table(heads, [line(game) for game, *way in sorted(runs) if tuple(way) == USUAL])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path)
    print(failures(read_rows(parser.parse_args().table)))


if __name__ == "__main__":
    main()
