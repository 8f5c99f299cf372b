"""From a checkpoint back to the policy that plays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torchrl.envs import Transform, TransformedEnv

from torchrl_stm.training.assembly.parts import learner_of, make_task
from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.hardware import device_for
from torchrl_stm.training.loop.games import Games, Played, play_games
from torchrl_stm.training.loop.heads import PolicyAndValue
from torchrl_stm.training.loop.limits import check_buildable
from torchrl_stm.training.loop.treeless import Actor, ProposalActor
from torchrl_stm.training.loop.weights import load_weights
from torchrl_stm.training.settings import Settings
from torchrl_stm.training.store.checkpoints import load_checkpoint, load_newest
from torchrl_stm.training.store.folder import RunFolder


@dataclass(frozen=True)
class Agent:
    """A trained policy.

    Attributes:
        settings: those that it was trained with.
        step: how many steps it was trained for.
        actor: turns a tree into an action.
        device: where its network and trees are.
        guide: the network of a rolling tree, whose actor has none.
    """

    settings: Settings
    step: int
    actor: Actor
    device: torch.device
    guide: nn.Module | None = None

    def make_env(self, num_envs: int = 1) -> TransformedEnv:
        """The game with the trees that `actor` reads."""
        game = make_task(self.settings, self.device).make_env(num_envs)
        return TransformedEnv(game, _make_tree(self))

    def policy_and_value(self) -> nn.Module:
        """The network with no tree, for `torch.export` or tracing. It shares the agent's weights.

        It takes a batch of observations. It returns the policy head's logits, or for continuous actions the
        likeliest action, and the `[N, 1]` values.
        """
        return PolicyAndValue(_network_of(self), is_continuous=bool(self.settings.candidates))

    def play(self, episodes: int, *, seed: int = 0, time_limit: float | None = None) -> Games:
        """Plays that many whole games at once, as `torchrl-stm eval` does. Like it, this seeds torch.

        After `time_limit` seconds, each game that is still on counts with the score that it has.
        """
        if episodes < 1:
            raise UsageError(f"episodes must be at least 1, got {episodes}")
        if time_limit is not None and not time_limit > 0:
            raise UsageError(f"time_limit must be above 0 seconds, got {time_limit}")
        played = play_agent(self, episodes=episodes, num_envs=episodes, seed=seed, time_limit=time_limit)
        return Games(played.scores, played.unfinished)


def _network_of(agent: Agent) -> Any:
    return agent.actor.leaf_net if agent.guide is None else agent.guide


def _make_tree(agent: Agent, seed: int = 0) -> Transform:
    return learner_of(agent.settings).make_tree(agent.settings, _network_of(agent), seed)


def play_agent(agent: Agent, *, num_envs: int, emulator: str = "torchrl-stm", **options: Any) -> Played:
    """`options` are those of `play_games`."""
    settings, learner = agent.settings, learner_of(agent.settings)
    check_buildable(make_task(settings, agent.device), learner, num_envs=num_envs, stored_trees=4 * num_envs)
    task = make_task(settings, agent.device, emulator=emulator)
    return play_games(task, partial(_make_tree, agent), agent.actor, num_envs=num_envs, **options)


def load_agent(path: str | Path, *, device: str = "auto", merge_patches: bool = False) -> Agent:
    """Load a trained policy.

    Args:
        path: a checkpoint file, or a run folder, of which the newest intact checkpoint is read.
        device: cpu, cuda, cuda:N or auto.
        merge_patches: the option of `AtariNetwork`.
    """
    return load_changed_agent(path, device, merge_patches, lambda settings: settings)[0]


def load_changed_agent(
    path: str | Path, device: str, merge_patches: bool, change: Callable[[Settings], Settings]
) -> tuple[Agent, Settings]:
    """`change` gives the settings to play with, from those of training, which are returned too."""
    path = Path(path)
    if not path.exists():
        raise UsageError(f"no run in {path}: there is no such folder or file")
    checkpoint = load_checkpoint(path) if path.is_file() else load_newest(RunFolder(path).checkpoints)
    if checkpoint is None:
        raise UsageError(f"{path} has no checkpoint")
    # The machine that trained it may have had another emulator and other hardware.
    trained = Settings.from_saved(checkpoint["settings"] | {"backend": "auto", "precision": "auto"})
    settings = change(trained)
    chosen = device_for(settings, device)
    task = make_task(settings, chosen, merge_patches=merge_patches)
    with torch.random.fork_rng(devices=[]):
        network = task.network_for(checkpoint["weights"])
    actor = learner_of(settings).make_actor(task, network)
    weights = checkpoint["weights"]
    if isinstance(actor, ProposalActor):  # It has no use for what the actor of a tree has learned.
        weights = {name: weight for name, weight in weights.items() if name.startswith("network.")}
    load_weights(network, actor, weights)
    return Agent(settings, checkpoint["step"], actor, chosen, network if settings.rolls else None), trained
