"""What a run needs to know about the env that it plays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import torch
from tensordict import TensorDictBase
from tensordict.nn import TensorDictModuleBase
from torch import Tensor, nn
from torchrl.envs import EnvBase, TransformedEnv

from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.settings import Settings

Watcher = Callable[[TensorDictBase, float], None]
"""Takes the first env's step, once its action is chosen, and its score so far."""


class Task(ABC):
    """Makes the env and a network that fits it, and says what a score is."""

    replays_exactly = True
    """Whether a batch and its trees follow from the env's `state_dict` and the actions."""

    def __init__(self, name: str, settings: Settings, device: torch.device) -> None:
        self.name, self.settings, self.device = name, settings, device

    @abstractmethod
    def make_env(self, num_envs: int) -> EnvBase:
        """A batch of envs, with no tree. Its `state_dict` holds all that its future depends on."""

    @abstractmethod
    def observe(self, env: EnvBase) -> TensorDictBase:
        """The current observation of an env from `make_env`, without a step."""

    @abstractmethod
    def make_network(self, env: EnvBase) -> nn.Module:
        """Scores a tree's leaves, and holds the parameters of the critic and the root's policy too.

        For a rolling tree it is a `Guide`.
        """

    @abstractmethod
    def make_critic(self, network: nn.Module, *, best_leaf: bool = False) -> TensorDictModuleBase:
        """Writes `"state_value"`: the root's, or with `best_leaf` that of the tree's best path."""

    @abstractmethod
    def make_root_net(self, network: nn.Module) -> nn.Module:
        """From observations to the network's own logits."""

    @abstractmethod
    def points(self, steps: TensorDictBase) -> Tensor:
        """What each step adds to the score. The learner's reward may differ."""

    @abstractmethod
    def game_over(self, steps: TensorDictBase) -> Tensor:
        """Whether each step makes its score final. The learner's episodes may end more often."""

    @property
    def price_of_a_life(self) -> float:
        """What the env takes from the reward at a termination, so that a rolling tree avoids it."""
        return 0.0

    def length_in_words(self, steps: int) -> str:
        """How far a game has come, for a progress bar."""
        return f"{steps:,} steps"

    def check(self) -> None:  # noqa: B027
        """Refuses an env that a run could not play or save."""

    def seed_globals(self, seed: int) -> None:
        """Seeds the process's generators that the policy and the env may draw from."""
        torch.manual_seed(seed)

    def network_for(self, weights: Mapping[str, Tensor]) -> nn.Module:
        """A network that a checkpoint's weights can be loaded into."""
        return self.make_network(self.make_env(1))

    def prepare(self, network: nn.Module, env: EnvBase) -> None:  # noqa: B027
        """Fits a new run's network to the env, before the first step. It must not move the env."""

    def hardware(self) -> dict[str, Any]:
        """What the env runs on, for the run's record."""
        return {}

    def film(self, env: EnvBase, path: Path) -> AbstractContextManager[Watcher]:
        """Writes a video of the steps that the watcher is given."""
        raise UsageError(f"--video: {self.name} has no picture")

    def current_step(self, env: TransformedEnv) -> TensorDictBase:
        """The step to act on, with its tree grown again. Play goes on from it after a state is loaded."""
        return env.transform.rebuild(self.observe(env.base_env).update(env.full_done_spec.zero()))
