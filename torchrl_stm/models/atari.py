"""The forward model of AtariEnv."""

from typing import Any

from tensordict import TensorDictBase
from torch import Tensor
from torchrl.envs import EnvBase

from torchrl_stm.kernels.arrays import to_array, to_tensor
from torchrl_stm.tree.protocol import ForwardModel, Outcomes, Rollout, TracedRollout


class AtariModel(ForwardModel[Tensor]):
    """Steps console states with an `AtariEnv`'s `simulator`. It assumes that no action is sticky.

    Args:
        reuse: Whether the CPU build copies the steps that its last few rollouts took.
    """

    reusable = True
    _recent = None  # also for a model that was pickled without it

    def __init_subclass__(cls, **options: Any) -> None:
        if cls.step is not AtariModel.step and cls.rollout is AtariModel.rollout:
            cls.rollout = ForwardModel.rollout  # type: ignore[method-assign]  # Ours would pass its `step` by.
        super().__init_subclass__(**options)

    def __init__(self, simulator: Any, *, reuse: bool = True) -> None:
        self.simulator = simulator
        self.num_actions = simulator.num_actions
        self.observation_key = simulator.observation_key
        self.stack_size = simulator.stack_num or 1
        self._scratch_bytes = simulator.emulator.scratch_bytes
        self._recent = simulator.recent_steps() if reuse else None

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> Tensor:
        return env.console_states()

    def step(self, states: Tensor, actions: Tensor) -> Outcomes:
        return Outcomes(*self.simulator.step(states, actions))

    def rollout(self, states: Tensor, actions: Tensor, frames_from: int = 0) -> Rollout:
        steps, emulated = self.simulator.rollout(
            states, actions, actions.shape[1] - frames_from, self._recent
        )
        rollout = TracedRollout._make(as_rollout(steps, emulated, actions.shape[1]))
        rollout.trail = steps.states
        return rollout

    def merge_key(self, states: Tensor) -> Tensor:
        return states

    def root_stacks(self, env: EnvBase) -> Tensor:
        return env.observe()[self.observation_key]


def as_rollout(steps: Any, emulated: Tensor, length: int) -> Rollout:
    """From what `Simulator.rollout` returns for paths of `length` steps."""
    states, frames, rewards, terminated = steps
    frames = frames if len(frames) else None
    if length == 1:
        return Rollout(states, frames, rewards, terminated)
    simulated = to_tensor((to_array(emulated).reshape(-1, length) > 0).sum(1)).to(rewards.device)
    return Rollout(states[length - 1 :: length], frames, rewards, terminated, simulated=simulated)
