"""Plays a game for each seed by a rolling tree, and appends each to a CSV file, unless the file has it.

python -m benchmarks.atari.play out.csv --games Gopher Krull --seeds 1 2 3 -- --max-width 16

Flags after `--` are those of `torchrl-stm play`. Games end after 18,000 frames.
"""

import argparse
import dataclasses
import itertools
import time
from pathlib import Path

from benchmarks.rows import append_row, has_row
from benchmarks.training import own_and_passed_flags
from torchrl_stm.training.assembly.playing import play
from torchrl_stm.training.cli.commands import parse_play
from torchrl_stm.training.reports.aggregates import reference_scores
from torchrl_stm.tree.settings import ROLLING_OPTIONS

FIXED = {"max_num_frames_per_episode": 18_000, "episodes": 1, "device": "cpu", "progress": False}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--games", nargs="+", default=list(reference_scores()), help="the usual 57")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments, flags = own_and_passed_flags(parser)
    given = parse_play(flags)
    if given.protocol or given.frame_skip or given.config:
        parser.error("a row has no column for --protocol, --frame-skip or --config")
    sticky = {"repeat_action_probability": given.repeat_action_probability or 0.0}
    for seed, game in itertools.product(arguments.seeds, arguments.games):
        options = dataclasses.replace(given, game=game, seed=seed, **FIXED, **sticky)
        key = {
            name: getattr(options, name)
            for name in ("game", "seed", *ROLLING_OPTIONS, "repeat_action_probability")
        }
        if not has_row(arguments.table, key):
            start, result = time.process_time(), play(options)
            row = {
                "score": round(result["mean"]),
                "simulator_steps_per_step": round(result["simulator_steps_per_step"], 1),
                "seconds": round(time.process_time() - start),
            }
            append_row(arguments.table, key | row)


if __name__ == "__main__":
    main()
