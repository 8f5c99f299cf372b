"""Trains a critic on what a tree has simulated."""

import itertools
from dataclasses import dataclass
from typing import Any

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase, unravel_key
from tensordict.nn import TensorDictModuleBase
from torch import Tensor, nn
from torchrl.objectives import LossModule

from torchrl_stm.objectives import sequences
from torchrl_stm.tree.networks import over_observations
from torchrl_stm.tree.policies import check_network
from torchrl_stm.tree.protocol import USUAL_OBSERVATION_KEYS
from torchrl_stm.tree.view import TreeView, action_matches


class TreeValueLoss(LossModule):
    """The squared error of a critic's value of each root, against a target from the tree.

    With `Q_t(a)` from `TreeView.action_values`, the target is
    `G_t = max_a Q_t(a) + lmbda * (r_t + gamma * G_{t+1} - Q_t(a_t))`. `G_{t+1}` is 0 after a termination, and
    `G_t` is `max_a Q_t(a)` wherever else a sequence ends. It needs no simulator and no fresh policy, so it
    suits replayed steps.

    It takes a collector's batch or any sample of a replay buffer, played by any policy. A sequence ends
    wherever the batch's next step is not the one that followed. So steps that are drawn one by one get the
    tree's best value, whatever `lmbda` is. The loss writes `"loss_value"`.

    A batch needs only the tree, `"action"`, and `"reward"`, `"done"` and `"terminated"` under `"next"`.
    The discount is the tree's.

    Args:
        critic: Maps `[N, *observation]` to `[N]` or `[N, 1]`: a plain module, or a `TensorDictModule` that
            reads the observation, which may have several entries, and writes the value. It cannot be
            recurrent.
        lmbda: The weight of what followed. At 0 the target is the tree's best value.
    """

    @dataclass
    class _AcceptedKeys:
        """What `set_keys` can rename. Padding is left out of the loss where the batch has `mask`."""

        tree: NestedKey = "tree"
        action: NestedKey = "action"
        value: NestedKey = "state_value"
        reward: NestedKey = "reward"
        done: NestedKey = "done"
        terminated: NestedKey = "terminated"
        mask: NestedKey = sequences.MASK
        trajectory: NestedKey = sequences.TRAJECTORY

    default_keys = _AcceptedKeys
    tensor_keys: _AcceptedKeys

    def __init__(self, critic: nn.Module, *, lmbda: float = 0.8) -> None:
        if not isinstance(critic, nn.Module):
            raise TypeError(f"critic must be a module, got {type(critic).__name__}.")
        check_network("critic", critic)
        if not 0 <= lmbda <= 1:
            raise ValueError(f"lmbda must be from 0 to 1, got {lmbda!r}.")
        super().__init__()
        self.critic = critic
        self.lmbda = lmbda

    def _forward_value_estimator_keys(self, **keys: NestedKey) -> None:
        """There is no separate estimator to tell."""

    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        target = self.value_target(tensordict)
        tree = TreeView(tensordict[self.tensor_keys.tree])
        roots, critic = tree.root_observation(), self._over_observations()
        values = critic(roots.reshape((-1, *roots.shape[tensordict.ndim :])))
        counted = sequences.learned_steps(tensordict, self._real_steps(tensordict, tree))
        errors = (values.view_as(target) - target).squeeze(-1).where(counted, 0)
        return TensorDict(loss_value=errors.square().sum() / counted.sum().clamp(min=1))

    @torch.no_grad()
    def value_target(self, tensordict: TensorDictBase) -> Tensor:
        """`[*batch, 1]`, the targets `G_t`. Time is the dimension of that name, or else the last."""
        if not tensordict.ndim:
            raise ValueError("TreeValueLoss needs a batch whose last dimension is time, got a single step.")
        keys, steps = self.tensor_keys, sequences.with_time_last(tensordict)
        tree = TreeView(steps[keys.tree])
        reward, done, terminated = sequences.get_one_step_outcome(
            steps, keys.reward, keys.done, keys.terminated
        )
        values = tree.action_values(self._over_observations())
        taken = values.where(self._was_taken(steps, tree), -torch.inf).amax(-1)
        # A tree of padding has no leaves. Nor has an action that the tree left out, which so ends a sequence.
        is_known = taken != -torch.inf
        best, taken = (q.where(q != -torch.inf, 0) for q in (values.amax(-1), taken))
        follows = sequences.consecutive(
            steps, self._real_steps(steps, tree), self._observed(steps, tree), keys.trajectory
        )
        goes_on = ~(done | terminated) & is_known & torch.nn.functional.pad(follows, (0, 1))
        target = best + self.lmbda * (reward - taken).where(goes_on | (terminated & is_known), 0)
        decay = self.lmbda * tree.gamma * goes_on
        for time in reversed(range(steps.shape[-1] - 1)):
            target[..., time] += decay[..., time] * target[..., time + 1]
        return target.transpose(sequences.time_dim(tensordict), -1).unsqueeze(-1)

    def _over_observations(self) -> Any:
        key: NestedKey | None = unravel_key(self.tensor_keys.value)
        if isinstance(self.critic, TensorDictModuleBase) and key not in self.critic.out_keys:
            if key != self.default_keys.value:
                raise KeyError(f"The critic writes {self.critic.out_keys}, and not the value key {key!r}.")
            key = None  # its last, as in a tree
        return over_observations(self.critic, "critic", out_key=key)

    def _real_steps(self, steps: TensorDictBase, tree: TreeView) -> Tensor:
        """Only a tree of zeros has no discount."""
        return sequences.real_steps(steps, tree.gamma.device, self.tensor_keys.mask) & (tree.gamma > 0)

    def _was_taken(self, steps: TensorDictBase, tree: TreeView) -> Tensor:
        """`[*batch, A]`, all false if the tree lacks the step's action."""
        listed: Any = tree.actions
        if isinstance(listed, TensorDictBase) and all(
            key in steps.keys(True) for key in listed.keys(True, True)
        ):
            # What the env was given. Only our own actor also writes the number of a composite action.
            parts = [_among(listed[key], steps[key], steps.shape) for key in listed.keys(True, True)]
            return torch.stack(parts).all(0)
        action: Any = steps[self.tensor_keys.action]
        if tree.has_candidates:
            return _among(listed, action, steps.shape)
        is_index = isinstance(action, Tensor) and action.numel() == steps.numel() and tree.num_actions > 1
        index = action.reshape(steps.shape) if is_index else tree.action_index(action)
        return index[..., None] == torch.arange(tree.num_actions, device=index.device)

    def _observed(self, steps: TensorDictBase, tree: TreeView) -> list[tuple[Tensor, Tensor]]:
        """The roots' observations, beside those after each step if the batch has kept them."""
        if sequences.is_multi_step(steps):
            return []
        roots: Any = tree.root_observation()
        after, is_composite = steps["next"], isinstance(roots, TensorDictBase)
        if (following := after.get(self.tensor_keys.tree, None)) is not None:
            later: Any = TreeView(following).root_observation()
            pairs = roots.items(True, True) if is_composite else ()
            return [(root, later[key]) for key, root in pairs] or [(roots, later)]
        if is_composite:
            named = list(roots.items(True, True))
        else:  # A tree of one entry does not store its name.
            keys = [*getattr(self.critic, "in_keys", ()), *USUAL_OBSERVATION_KEYS]
            keys += [key for key in after.keys(True, True) if key in steps.keys(True)]
            named = [(key, roots) for key in keys]
        found = (
            (root, after[key])
            for key, root in named
            if _is_like(root, after.get(key, None)) and _is_root(root, steps.get(key, None))
        )
        return list(found if is_composite else itertools.islice(found, 1))


def _among(listed: Tensor, action: Tensor, batch: torch.Size) -> Tensor:
    """Another policy may have stored the action in another shape or dtype than the tree's."""
    action = action.reshape(batch + listed.shape[len(batch) + 1 :])
    return action_matches(listed, action.to(listed), len(batch))


def _is_like(root: Tensor, entry: Any) -> bool:
    return isinstance(entry, Tensor) and (entry.shape, entry.dtype) == (root.shape, root.dtype)


def _is_root(root: Tensor, entry: Any) -> bool:
    """False if it is another observation, or a later transform has changed it."""
    return entry is None or (_is_like(root, entry) and bool(sequences.same(root, entry, torch.Size())))
