"""An Atari game, a network for it, and the unclipped scores of whole games."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch
from tensordict import TensorDictBase
from torch import Tensor, nn
from torchrl.envs import EnvBase

from torchrl_stm.atari.builds.backend import choose_backend
from torchrl_stm.atari.env import AtariEnv
from torchrl_stm.training.atari.ale_game import AleGame
from torchrl_stm.training.atari.networks import AtariCritic, AtariNetwork, AtariPolicy
from torchrl_stm.training.atari.ram_guide import RamGuide
from torchrl_stm.training.hardware import choose_precision
from torchrl_stm.training.loop.task import Task, Watcher
from torchrl_stm.training.settings import Settings

# More than a game pays within one tree, so a path that lives beats any that does not.
_PRICE_OF_A_LIFE = 1e6


class AtariTask(Task):
    """The game that the settings name. A rolling tree observes its RAM, and other trees its pixels.

    Args:
        merge_patches: the option of `AtariNetwork`.
        on_ale_py: play the real game on ale-py. Such an env can be evaluated on, and cannot be saved.
    """

    def __init__(
        self, settings: Settings, device: torch.device, *, merge_patches: bool = True, on_ale_py: bool = False
    ) -> None:
        super().__init__(settings.game, settings, device)
        self._merge_patches, self._on_ale_py = merge_patches, on_ale_py

    def make_env(self, num_envs: int) -> EnvBase:
        settings, options = self.settings, self.settings.game_options()
        options["obs_type"] = "ram" if settings.rolls else "grayscale"
        options["terminal_reward"] -= self.price_of_a_life
        game = AtariEnv(self.name, num_envs=num_envs, device=self.device, backend=settings.backend, **options)
        return AleGame(game, settings) if self._on_ale_py else game

    def observe(self, env: EnvBase) -> TensorDictBase:
        return env.observe()

    def make_network(self, env: EnvBase) -> nn.Module:
        return self._network(env.action_spec.n)

    def network_for(self, weights: Mapping[str, Tensor]) -> nn.Module:
        return self._network(len(weights["network.policy_head.bias"]))

    def make_critic(self, network: nn.Module, *, best_leaf: bool = False) -> AtariCritic:
        return AtariCritic(cast(AtariNetwork, network), best_leaf=best_leaf)

    def make_root_net(self, network: nn.Module) -> AtariPolicy:
        return AtariPolicy(cast(AtariNetwork, network))

    def points(self, steps: TensorDictBase) -> Tensor:
        return steps["next", "raw_reward"]

    def game_over(self, steps: TensorDictBase) -> Tensor:
        before, after = (steps[key].reshape(*steps.shape, 1) for key in ("lives", ("next", "lives")))
        # Adventure ends with its one life intact, so no lives left is not the test.
        goes_on = (after > 0) & (after < before)
        return steps["next", "truncated"] | (steps["next", "terminated"] & ~goes_on)

    @functools.cached_property
    def price_of_a_life(self) -> float:
        if not self.settings.rolls:
            return 0.0
        # In a game with no lives, the end may be a win.
        with torch.random.fork_rng(devices=[]):
            lives = AtariEnv(self.name, obs_type="ram", backend="numba").observe()["lives"]
        return _PRICE_OF_A_LIFE * bool(lives > 0)

    def length_in_words(self, steps: int) -> str:
        most = self.settings.max_num_frames_per_episode
        return f"{min(steps * self.settings.frame_skip, most):,} of {most:,} frames"

    def prepare(self, network: nn.Module, env: EnvBase) -> None:
        if not self.settings.subtract_background:
            return
        if isinstance(network, RamGuide):
            network.background = network.inputs(_random_frames(env).to(self.device)).mean(0)
        elif isinstance(network, AtariNetwork) and network.background is None:
            network.background = _random_frames(env).median(0).values.to(self.device)

    def hardware(self) -> dict[str, Any]:
        return {"backend": choose_backend(self.settings.backend, self.device).name}

    @contextlib.contextmanager
    def film(self, env: EnvBase, path: Path) -> Iterator[Watcher]:
        # Imported here, since training has no use for the video codecs.
        from torchrl_stm.training.atari.video import record_video

        with record_video(path, env.action_names, self.settings.frame_skip) as add_frame:
            yield lambda step, score: add_frame(
                env.screens()[0], step["logits"].softmax(-1), int(step["action"]), score
            )

    def _network(self, num_actions: int) -> nn.Module:
        settings = replace(self.settings, precision=choose_precision(self.settings.precision, self.device))
        if settings.rolls:
            sizes = {
                name: settings.network_options()[name] for name in ("hidden_size", "layer_norm", "bfloat16")
            }
            return RamGuide(num_actions, **sizes).to(self.device)
        network = AtariNetwork(num_actions, merge_patches=self._merge_patches, **settings.network_options())
        return network.to(self.device)


def _random_frames(game: AtariEnv) -> Tensor:
    """The frames of a short stretch of random play from where `game` stands, which it leaves alone."""
    states, frames = game.console_states()[[0, 0]], []
    actions = torch.randint(game.action_spec.n, (128, 2), generator=torch.Generator().manual_seed(0))
    for pair in actions:
        states, frame, *_ = game.simulator.step(states, pair)
        frames.append(frame)
    return torch.cat(frames)
