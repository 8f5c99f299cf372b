"""Trains by processor time, so that other work on the machine takes no steps from a run."""

import argparse
import dataclasses
import statistics
import sys
import time
from pathlib import Path

from torchrl_stm.training import Settings
from torchrl_stm.training.assembly.parts import learner_of, open_any_run
from torchrl_stm.training.loop.batches import Loop
from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.store.folder import RunFolder


def own_and_passed_flags(parser: argparse.ArgumentParser) -> tuple[argparse.Namespace, list[str]]:
    """Parses the arguments before `--`, and returns them with the words after it."""
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    return parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]


def train_until(
    settings: Settings, folder: Path, *, steps: int | None = None, seconds: float | None = None
) -> Run:
    """Starts or resumes the run in `folder`, up to the first limit. With none, it does not train."""
    place = {"resume" if RunFolder(folder).settings.exists() else "out": folder}
    limits = {"total_steps": steps, "time_limit": seconds} if steps or seconds else {}
    with open_any_run(dataclasses.replace(settings, **place, **limits)) as run:
        run.clock = time.process_time
        loop = Loop.assemble(run, learner_of(settings))
        if limits:
            loop.train()
        else:
            loop.start()
            loop.close()
    return run


def simulator_steps(run: Run) -> int:
    simulated = [row["tree_simulator_steps"] for row in run.folder.metrics.rows()]
    return round(statistics.fmean(simulated or [0]) * run.step)
