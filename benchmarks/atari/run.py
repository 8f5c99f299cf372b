"""Trains and evaluates on one core, and appends each run to a CSV file, unless the file has it already.

python -m benchmarks.atari.run out.csv --games Gopher Krull --seeds 1 2 -- --preset ppo --time-limit 6m

Flags after `--` are those of `torchrl-stm train`. A time limit counts processor time, so other work on the
machine takes no steps from a run. Games end after 18,000 frames.
"""

import argparse
import itertools
import resource
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.rows import append_row, has_row
from benchmarks.training import own_and_passed_flags
from torchrl_stm.atari.builds.emulator import Emulator
from torchrl_stm.atari.game.games import PAPER_GAMES
from torchrl_stm.training import Settings, parse_settings
from torchrl_stm.training.assembly.evaluation import evaluate
from torchrl_stm.training.assembly.parts import learner_of, open_any_run
from torchrl_stm.training.loop.batches import Loop
from torchrl_stm.training.options import EvalOptions
from torchrl_stm.training.protocols import as_flags
from torchrl_stm.training.ranges import flag

FIXED = {"max_num_frames_per_episode": 18_000, "threads": 1, "variance_samples": 0, "log_every": 256}


def described(settings):
    """The flags that give these settings from `--preset on-policy`, whatever the other presets become."""
    plain, skipped = Settings().saved(), (*FIXED, "game", "seed", "preset", "progress")
    changes = {k: v for k, v in settings.saved().items() if v != plain[k] and k not in skipped}
    return " ".join(sorted(as_flags(changes)))


def measure(settings, episodes):
    Emulator(settings.game, "ram").recompile()  # it is done once for a game, so no run is charged for it
    with open_any_run(settings) as run:
        run.clock = time.process_time
        Loop.assemble(run, learner_of(settings)).train()
    simulated = statistics.fmean(row["tree_simulator_steps"] for row in run.folder.metrics.rows())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
    # One game at a time: beside others, an env that has finished would go on growing trees.
    options = EvalOptions(run.folder.path, episodes=episodes, seed=settings.seed, num_envs=1, progress=False)
    scores = evaluate(options)["scores"] if episodes else []
    return {
        "steps": run.step,
        "seconds": round(run.seconds),
        "simulator_steps": round(simulated * run.step),
        **{name: round(value, 1) for name, value in run.pace.items()},
        "score": round(statistics.fmean(scores), 1) if scores else "",
        "scores": " ".join(f"{score:g}" for score in scores),
        "peak_mb": peak,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--games", nargs="+", default=PAPER_GAMES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--episodes", type=int, default=3, help="whole games with the final checkpoint")
    options, flags = own_and_passed_flags(parser)
    for game, seed in itertools.product(options.games, options.seeds):
        with tempfile.TemporaryDirectory() as folder:
            own = {**FIXED, "game": game, "seed": seed, "out": folder}
            words = [str(word) for name, value in own.items() for word in (flag(name), value)]
            settings = parse_settings([*flags, *words, "--no-progress"], held=True)
            key = {"game": settings.game, "seed": seed, "settings": described(settings)}
            key["episodes"] = options.episodes
            if not has_row(options.table, key):
                append_row(options.table, key | measure(settings, options.episodes))


if __name__ == "__main__":
    main()
