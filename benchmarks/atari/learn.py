"""Trains on one core, scores the run at several times and in several ways, and appends the rows that are new.

python -m benchmarks.atari.learn out.csv --minutes 0 6 --evals "" "--depth 0" -- --preset rolling

Flags after `--` are those of `torchrl-stm train`, and each of `--evals` holds flags of `torchrl-stm eval`.
Minutes are of processor time, and 0 is the untrained network. Games end after 18,000 frames.
A faster processor takes more steps in a minute, so each row names its own.
"""

import argparse
import dataclasses
import itertools
import shlex
import tempfile
from pathlib import Path

from llvmlite.binding import get_host_cpu_name

from benchmarks.atari.run import FIXED
from benchmarks.rows import append_row, has_row
from benchmarks.training import own_and_passed_flags, simulator_steps, train_until
from torchrl_stm.atari.builds.emulator import Emulator
from torchrl_stm.atari.game.games import PAPER_GAMES
from torchrl_stm.training import parse_settings
from torchrl_stm.training.assembly.evaluation import evaluate
from torchrl_stm.training.cli.arguments import parse
from torchrl_stm.training.options import EvalOptions

GAMES_A_SCORE = 3


def score(folder: Path, seed: int, flags: str, *, at_once: int) -> dict[str, object]:
    options = parse(EvalOptions, [str(folder), *shlex.split(flags)], program="eval")
    fixed = {"episodes": GAMES_A_SCORE, "num_envs": at_once, "seed": seed, "progress": False}
    result = evaluate(dataclasses.replace(options, **fixed))
    return {
        "score": round(result["mean"], 1),
        "scores": " ".join(f"{score:g}" for score in result["scores"]),
        "simulator_steps_per_step": round(result["simulator_steps_per_step"], 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--games", nargs="+", default=PAPER_GAMES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--minutes", type=float, nargs="+", default=[6])
    parser.add_argument(
        "--evals", nargs="+", default=[""], help="those after the first are for 6 minutes only"
    )
    options, flags = own_and_passed_flags(parser)
    given = parse_settings([*flags, "--no-progress"], held=True)
    for seed, game in itertools.product(options.seeds, options.games):
        settings = dataclasses.replace(given, game=game, seed=seed, **FIXED).checked()
        run = {"game": settings.game, "seed": seed, "train": shlex.join(flags)}
        Emulator(settings.game, "ram").recompile()  # it is done once for a game, so no run is charged for it
        with tempfile.TemporaryDirectory() as folder:
            for minutes in sorted(options.minutes):
                evals = options.evals if minutes == 6 else options.evals[:1]
                keys = [run | {"minutes": f"{minutes:g}", "eval": words} for words in evals]
                if not (missing := [key for key in keys if not has_row(options.table, key)]):
                    continue
                done = train_until(settings, Path(folder), seconds=60 * minutes or None)
                trained = {
                    "processor": get_host_cpu_name(),
                    "steps": done.step,
                    "simulator_steps": simulator_steps(done),
                }
                # Beside others, a held tree whose game is over would go on growing at full cost.
                at_once = GAMES_A_SCORE if settings.rolls else 1
                for key in missing:
                    scored = score(Path(folder), seed, str(key["eval"]), at_once=at_once)
                    append_row(options.table, key | trained | scored)


if __name__ == "__main__":
    main()
