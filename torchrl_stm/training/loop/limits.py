"""Refuses settings that cannot be built, before anything is written or compiled."""

import contextlib
import copy
import re
from collections.abc import Iterable, Iterator

import torch
from torchrl.data import Composite
from torchrl.envs import EnvBase, TransformedEnv

from torchrl_stm.kernels.memory import get_total_memory
from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.loop.learner import Learner
from torchrl_stm.training.loop.task import Task
from torchrl_stm.training.ranges import flag


@contextlib.contextmanager
def refusing_by_flags(names: Iterable[str]) -> Iterator[None]:
    """Inside, the library's refusals become a command's, with flags for the arguments in `names`."""
    try:
        yield
    except (ValueError, MemoryError) as error:
        pattern = rf"\b({'|'.join(names)})=|\b(max_width)\b"
        raise UsageError(
            re.sub(pattern, lambda m: f"{flag(m[1])} " if m[1] else flag(m[2]), str(error))
        ) from None


def check_buildable(task: Task, learner: type[Learner], *, num_envs: int, stored_trees: int) -> None:
    """Refuse what the env or the tree would, in terms of flags, and `stored_trees` that would not fit."""
    settings, device = task.settings, task.device

    def tree_bytes(game: EnvBase) -> int:
        with_tree = TransformedEnv(game, learner.make_tree(settings, None))
        return _bytes_of(with_tree.observation_spec) - _bytes_of(game.observation_spec)

    task.check()
    with refusing_by_flags(settings.saved()):
        game = task.make_env(1)
        own = sum(part.nbytes for part in game.state_dict().values() if isinstance(part, torch.Tensor))
        needed = stored_trees * tree_bytes(game)
    flags = "--num-envs, --rollout-steps, --max-width or --depth"
    _check_memory("the trees of one batch", needed, device, flags)
    _check_memory("the games", num_envs * own, device, "--num-envs")
    with refusing_by_flags(settings.saved()):
        tree_bytes(task.make_env(num_envs))  # The transform knows what growing them takes.


def check_trainable(task: Task, learner: type[Learner]) -> None:
    """Also refuse a network or a replay buffer that would not fit."""
    settings, imagined = task.settings, copy.copy(task)
    check_buildable(task, learner, num_envs=settings.num_envs, stored_trees=learner.trees_in_memory(settings))
    env, imagined.device = task.make_env(1), torch.device("meta")
    with imagined.device:
        weights = sum(weight.nbytes for weight in imagined.make_network(env).parameters())
    sizes = "--hidden-size" if settings.rolls else "--hidden-size or --channels"
    _check_memory("the weights, their gradients and Adam's moments", 4 * weights, task.device, sizes)
    for name, needed in learner.replay_bytes(settings, _bytes_of(env.observation_spec)).items():
        _check_memory("the replayed steps", needed, torch.device("cpu"), flag(name))


def _bytes_of(spec: Composite) -> int:
    return sum(entry.shape.numel() * entry.dtype.itemsize for entry in spec.values(True, True))


def _check_memory(things: str, needed: int, device: torch.device, flags: str) -> None:
    if (available := get_total_memory(device)) is not None and needed > available:
        raise UsageError(
            f"{things} need {needed / 1e9:,.1f} GB and {device} has {available / 1e9:,.1f} GB; lower {flags}"
        )
