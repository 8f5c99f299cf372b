"""PPO with the settings of the SoftTreeMax paper."""

import warnings
from typing import Any

import torch
from tensordict import TensorDictBase, unravel_key
from tensordict.nn import ProbabilisticTensorDictSequential, TensorDictModule, TensorDictModuleBase, dispatch
from tensordict.nn.params import TensorDictParams
from tensordict.utils import expand_as_right
from torchrl.modules import set_recurrent_mode
from torchrl.objectives import ClipPPOLoss

from torchrl_stm.objectives import sequences
from torchrl_stm.samplers import Sampler
from torchrl_stm.tree.policies import stores_memory


class SoftTreeMaxPPOLoss(ClipPPOLoss):
    """`ClipPPOLoss` with the paper's defaults. The stock loss works with `SoftTreeMaxActor` too.

    If a batch has no `"advantage"`, it is computed by GAE with gamma 0.99 and lambda 0.95. Unlike the stock
    loss, it then ends a sequence wherever the batch's next step is not the one that followed. A recurrent
    network goes on from the stored memory at such places, so its minibatches may be shuffled.

    It warns of steps whose action the actor did not choose.

    Args:
        actor_network: Usually a `SoftTreeMaxActor`.
        critic_network: Writes `"state_value"` for the root.
        clip_epsilon: The clipping range of the probability ratio.
        entropy_coeff: The weight of the entropy bonus.
        critic_coeff: The weight of the value loss.
        loss_critic_type: The value loss; `"l2"` is the squared error.
        **kwargs: Any other option of `ClipPPOLoss`.
    """

    # TorchRL looks for these annotations on the class itself.
    actor_network: TensorDictModule
    critic_network: TensorDictModule
    actor_network_params: TensorDictParams
    critic_network_params: TensorDictParams
    target_actor_network_params: TensorDictParams
    target_critic_network_params: TensorDictParams
    _calls = 0

    def __init__(
        self,
        actor_network: ProbabilisticTensorDictSequential,
        critic_network: TensorDictModuleBase,
        *,
        clip_epsilon: float = 0.1,
        entropy_coeff: float = 0.01,
        critic_coeff: float = 1.0,
        loss_critic_type: str = "l2",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            actor_network,
            critic_network,
            clip_epsilon=clip_epsilon,
            entropy_coeff=entropy_coeff,
            critic_coeff=critic_coeff,
            loss_critic_type=loss_critic_type,
            **kwargs,
        )

    @dispatch
    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        return super().forward(self._checked(tensordict))

    @torch.compiler.disable
    def _checked(self, steps: TensorDictBase) -> TensorDictBase:
        self._calls += 1
        if self._calls.bit_count() == 1:  # It waits for the device, so only at calls 1, 2, 4, 8, ...
            self._warn_of_stale_log_probabilities(steps)
        if (
            self.tensor_keys.advantage not in steps.keys(True)
            and self.critic_network is not None
            and steps.ndim
        ):
            steps = self._with_ends_marked(steps)
            if stores_memory(self.critic_network):
                steps = self._with_advantage_from_stored_memory(steps)
        steps = self._with_memory_restarted(steps)
        # The stock loss knows only a collector's padding.
        if isinstance(padding := steps.get("validity_mask", steps.get("mask", None)), torch.Tensor):
            real = sequences.real_steps(steps, padding.device)
            steps = steps.clone(False).set(sequences.MASK, sequences.learned_steps(steps, real))
        return steps

    def _with_advantage_from_stored_memory(self, steps: TensorDictBase) -> TensorDictBase:
        """Values each step on its own, in any order. vmap cannot run such a critic."""
        self.value_estimator.deactivate_vmap = True
        valued = steps.clone(False)
        if "is_init" in steps:  # GAE would also clear the memory that follows an episode's first step.
            valued["is_init"] = torch.zeros_like(steps["is_init"])
        with torch.no_grad(), set_recurrent_mode(False):
            self.value_estimator(valued)
        return steps.update(valued.select(self.tensor_keys.advantage, self.tensor_keys.value_target))

    def _with_memory_restarted(self, steps: TensorDictBase) -> TensorDictBase:
        """In a loss, a recurrent module carries its memory along the batch, up to the next `"is_init"`.

        There it takes up the stored memory, as it must wherever the next step is not the one that followed.
        """
        networks = [network for network in (self.actor_network, self.critic_network) if network is not None]
        if not (any(map(stores_memory, networks)) and "is_init" in steps and "next" in steps and steps.ndim):
            return steps
        reads = [key for network in networks for key in network.in_keys]
        starts = steps["is_init"]
        observed = sequences.observed_pairs(
            steps, {key for key in reads if key != "is_init" and torch.is_tensor(steps.get(key, None))}
        )
        follows = sequences.consecutive(steps, sequences.real_steps(steps, starts.device), observed)
        breaks = torch.nn.functional.pad(~follows, (1, 0))
        return steps.clone(False).set("is_init", starts | expand_as_right(breaks, starts))

    def _with_ends_marked(self, batch: TensorDictBase) -> TensorDictBase:
        """To GAE, the end of a sequence then looks like a time limit."""
        if sequences.is_multi_step(batch):
            raise ValueError(
                "These steps have been through MultiStep, so GAE would count their rewards several times. "
                'Leave it out, or give the batch an "advantage".'
            )
        time = getattr(self.value_estimator, "time_dim", None)
        time = sequences.time_dim(batch) if time is None else time
        steps = batch.transpose(time, -1)
        done_key, terminated_key = (
            unravel_key(("next", key)) for key in (self.tensor_keys.done, self.tensor_keys.terminated)
        )
        done, observed = batch[done_key], sequences.observed_pairs(steps, self.critic_network.in_keys)
        follows = sequences.consecutive(steps, sequences.real_steps(steps, done.device), observed)
        ends = torch.nn.functional.pad(~follows, (0, 1)).transpose(time, -1)
        marked = batch.clone(False).set(terminated_key, batch.get(terminated_key, done))
        return marked.set(done_key, done | expand_as_right(ends, done))

    def _warn_of_stale_log_probabilities(self, steps: TensorDictBase) -> None:
        sampler = next((part for part in self.actor_network.modules() if isinstance(part, Sampler)), None)
        keys = self.tensor_keys.action, self.tensor_keys.sample_log_prob
        if sampler is None or not all(key in steps.keys(True) for key in (*sampler.in_keys, *keys)):
            return
        choice, (action, stored) = sampler.get_dist(steps), (steps[key] for key in keys)
        stored = stored.reshape(steps.shape)
        is_stale = ~torch.isclose(choice.log_prob(action), stored, atol=1e-3)
        # One that is no action's may be the other policy's own, which is right.
        is_stale &= (stored == 0) | torch.isclose(choice.logits, stored[..., None]).any(-1)
        if (is_stale & sequences.real_steps(steps, stored.device)).any():
            warnings.warn(
                f"Some steps' {keys[1]!r} is not that of their action, so PPO's ratios are wrong. Leave out "
                "exploration modules and a collector's init_random_frames.",
                stacklevel=2,
            )
