"""Chooses the task and the learner of a run."""

from contextlib import AbstractContextManager

import torch

from torchrl_stm.training.atari.task import AtariTask
from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.learners.ppo import PPOLearner
from torchrl_stm.training.learners.rolling import RollingLearner
from torchrl_stm.training.loop.learner import Learner
from torchrl_stm.training.loop.opening import open_run_of
from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.loop.task import Task
from torchrl_stm.training.presets import preset_named
from torchrl_stm.training.settings import Settings

_LEARNERS: dict[str, type[Learner]] = {"ppo": PPOLearner, "rolling": RollingLearner}


def make_task(
    settings: Settings, device: torch.device, *, merge_patches: bool = True, emulator: str = "torchrl-stm"
) -> Task:
    if settings.env is not None:
        # Imported here, since an Atari run has no use for Gymnasium.
        from torchrl_stm.training.gym.task import GymTask

        return GymTask(settings)
    return AtariTask(settings, device, merge_patches=merge_patches, on_ale_py=emulator == "ale-py")


def learner_of(settings: Settings) -> type[Learner]:
    return _LEARNERS[preset_named(settings.preset).learner]


def open_run(settings: Settings) -> AbstractContextManager[Run]:
    """Start the run that `settings` describe, or resume it, and draw its learning curve at the end.

    Bad settings are refused before anything is written or compiled. Inside, torch is seeded for making the
    network, and `run.settings` has its precision resolved.
    """
    if settings.env is not None:
        raise UsageError("this script builds an Atari game, so only `torchrl-stm train` takes --env")
    if settings.rolls:
        raise UsageError("--preset rolling does not learn by PPO, so only `torchrl-stm train` runs it")
    return open_any_run(settings)


def open_any_run(settings: Settings) -> AbstractContextManager[Run]:
    return open_run_of(settings, make_task, learner_of(settings))
