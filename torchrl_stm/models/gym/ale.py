"""The forward model of ale-py's Gymnasium env: its state is imported into our emulator."""

import gymnasium
import torch
from ale_py.env import AtariEnv as GymAtariEnv
from gymnasium.wrappers import AddRenderObservation
from tensordict import TensorDictBase
from torch import Tensor
from torchrl.envs import EnvBase, GymWrapper

from torchrl_stm._compat import gym_env
from torchrl_stm.atari.builds.backend import choose_backend
from torchrl_stm.atari.builds.emulator import Emulator, state_word
from torchrl_stm.atari.console import layout, machine
from torchrl_stm.atari.game.ale_state import UnknownStateLayoutError
from torchrl_stm.atari.game.catalogue import load_game
from torchrl_stm.atari.game.names import resolve_game
from torchrl_stm.atari.game.palette import grey_palette
from torchrl_stm.atari.simulator import Simulator, Transition
from torchrl_stm.models.adapter import Relay, Request
from torchrl_stm.models.atari import as_rollout
from torchrl_stm.models.gym.snapshots import PASSIVE_WRAPPERS
from torchrl_stm.tree.protocol import Rollout

_ALE_LIVES = "unwrapped.ale.lives"


class NotEmulatedError(Exception):
    """The env does something that the emulator does not."""


class GymAtariModel(Relay[Tensor]):
    """Assumes that no action is sticky. A random frame skip has one outcome for each of its values."""

    reusable = True

    def __init__(self, env: GymWrapper, request: Request) -> None:
        self._ale_env = ale_env = env.unwrapped
        rendered = _check_emulated(env, request)
        try:
            self.game = resolve_game(ale_env._game)
            self._import_state()
        except (ValueError, UnknownStateLayoutError) as error:
            raise NotEmulatedError(str(error).rstrip(".")) from error
        obs_type = "rgb" if rendered and request.observation_key == "pixels" else ale_env._obs_type
        choice = choose_backend("auto", env.device)
        emulator = Emulator(self.game, "ram" if obs_type == "ram" else "rgb", choice.name, choice.device)
        actions = tuple(action.value for action in ale_env._action_set)
        skip, self._device = ale_env._frameskip, env.device or torch.device("cpu")
        kind = _GreyScreens if obs_type == "grayscale" else Simulator
        self._simulators = [
            kind(emulator, actions, frame_skip=frames * env.wrapper_frame_skip, device=self._device)
            for frames in (range(*skip) if isinstance(skip, tuple) else [skip])
        ]
        self._recent = self._simulators[0].recent_steps() if request.reuse else None
        self._lost_life_terminates = request.lives is not None
        self.num_actions = len(actions)
        self.num_outcomes = len(self._simulators)
        self._scratch_bytes = emulator.scratch_bytes
        self.observation_key = request.observation_key

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> Tensor:
        return self._import_state().to(self._device)

    def rollout(self, states: Tensor, actions: Tensor, frames_from: int = 0) -> Rollout:
        length = actions.shape[1]
        runs = [
            each.rollout(states, actions, length - frames_from, self._recent) for each in self._simulators
        ]
        steps, emulated = runs[0]
        if len(runs) > 1:
            parts = zip(*(outcome for outcome, _ in runs), strict=True)
            steps = Transition(*(torch.stack(part, 1).flatten(0, 1) for part in parts))
        if self._lost_life_terminates:
            first = state_word(states, layout.LIVES).repeat_interleave(self.num_outcomes)
            lives = torch.column_stack([first, state_word(steps.states, layout.LIVES).view(-1, length)])
            steps = steps._replace(terminated=steps.terminated | (lives.diff() < 0).flatten())
        return as_rollout(steps, emulated, length)

    def merge_key(self, states: Tensor) -> Tensor:
        return states

    def _import_state(self) -> Tensor:
        return torch.from_numpy(load_game(self.game).import_state(self._ale_env.ale.cloneState()))[None]


class _GreyScreens(Simulator):
    """Gives ale-py's full-size grey screen, from an emulator that draws colour numbers."""

    def _picture(self, screens: Tensor) -> Tensor:
        greys = self.emulator.tensor(grey_palette(self.emulator.game.hardware.is_pal))
        return greys[screens[:, machine.NEWER].int()]


def _check_emulated(env: GymWrapper, request: Request) -> bool:
    """Raises `NotEmulatedError`, or returns whether `"pixels"` are rendered beside the observation."""
    layer, rendered = gym_env(env), False
    while isinstance(layer, gymnasium.Wrapper):
        rendered |= type(layer) is AddRenderObservation
        if type(layer) not in (AddRenderObservation, *PASSIVE_WRAPPERS):
            raise NotEmulatedError(f"it has the Gymnasium wrapper {type(layer).__name__}")
        layer = layer.env
    ale = layer.ale
    reasons = {
        f"it is a {type(layer).__name__}": type(layer) is not GymAtariEnv,
        "it observes sound": layer.sound_obs,
        "it averages colours": ale.getBool("color_averaging"),
        "its console skips frames itself": ale.getInt("frame_skip") != 1,
        "it repeats a random frame skip": isinstance(layer._frameskip, tuple) and env.wrapper_frame_skip > 1,
        f"its lives are read from {request.lives}": request.lives not in (None, _ALE_LIVES),
        f"it is asked for {request.observation_key!r}": request.observation_key
        not in ("pixels", "observation"),
    }
    for reason, applies in reasons.items():
        if applies:
            raise NotEmulatedError(reason)
    return rendered
