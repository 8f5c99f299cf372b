"""`torchrl-stm train` for `torchrun`, which also leaves each rank's own weights and can lose a rank."""

import os
import signal

import torch

from torchrl_stm.training.cli import main
from torchrl_stm.training.learners.ppo import PPOLearner
from torchrl_stm.training.loop import snapshots

save, measure = snapshots.save, PPOLearner.measure


def save_with_own_weights(run, live):
    save(run, live)
    torch.save(live.learner.state_dict()["weights"], run.folder.path / f"rank{run.ranks.index}.pt")


def measure_or_die(learner, batch):
    if f"{learner.run.ranks.index}:{learner.run.step}" == os.environ["KILL_AT"]:
        os.kill(os.getpid(), signal.SIGKILL)
    return measure(learner, batch)


if __name__ == "__main__":
    snapshots.save, PPOLearner.measure = save_with_own_weights, measure_or_die
    main()
