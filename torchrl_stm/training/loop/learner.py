"""What a run needs to know about the algorithm that it trains with."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self, TypedDict

from tensordict import TensorDictBase
from torch import Tensor, nn
from torchrl.envs import Transform, TransformedEnv

from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.loop.task import Task
from torchrl_stm.training.loop.treeless import Actor
from torchrl_stm.training.settings import Settings


class LearnerState(TypedDict):
    """Plain data on the CPU. The ranks share their weights and optimiser, and each has its own replay."""

    weights: dict[str, Tensor]
    optimizer: dict[str, Any]
    replay: dict[str, Any] | None


class Learner(ABC):
    """Turns a batch into updates. Its static methods say how it plays, which evaluation needs too.

    A resume is exact if a batch depends on nothing but `state_dict`, the env and torch's random stream.
    """

    metric_names: ClassVar[tuple[str, ...]]
    """Its columns of `metrics.csv`."""
    network: nn.Module

    @staticmethod
    @abstractmethod
    def make_tree(settings: Settings, network: nn.Module | None, seed: int = 0) -> Transform:
        """The transform that writes `"tree"`. Without a network it is only asked for its specs."""

    @staticmethod
    @abstractmethod
    def make_actor(task: Task, network: nn.Module) -> Actor:
        """The policy that reads those trees."""

    @staticmethod
    def trees_in_memory(settings: Settings) -> int:
        """The most that are held at once. The collector holds a batch twice while it stacks it."""
        return 2 * settings.batch_size

    @staticmethod
    def replay_bytes(settings: Settings, observation_bytes: int) -> dict[str, int]:
        """The least memory that replay takes, by the setting that it grows with."""
        return {}

    @classmethod
    @abstractmethod
    def create(cls, run: Run, env: TransformedEnv, network: nn.Module, actor: Actor) -> Self:
        """The learner that the run's settings describe."""

    def begin_batch(self) -> None:  # noqa: B027
        """Called before each batch is collected."""

    @abstractmethod
    def update(self, batch: TensorDictBase) -> None:
        """Learns from fresh `[envs, time]` steps."""

    @abstractmethod
    def finish_batch(self) -> dict[str, float]:
        """Called after each batch's updates. Returns its metrics."""

    @abstractmethod
    def state_dict(self) -> LearnerState:
        """Called on every rank, between batches."""

    @abstractmethod
    def load_state_dict(self, state: LearnerState) -> None:
        """This may move the env, which is restored afterwards."""
