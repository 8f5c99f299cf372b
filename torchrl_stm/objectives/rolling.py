"""Trains the networks that steer a rolling tree, on the steps that it played."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase, unravel_key
from tensordict.nn import TensorDictModuleBase
from torch import Tensor, nn
from torch.distributions import Distribution
from torchrl.data import Composite, TensorSpec
from torchrl.objectives import LossModule, distance_loss

from torchrl_stm.models.actions import ActionSet, legal_actions
from torchrl_stm.objectives import sequences
from torchrl_stm.objectives.likelihood import log_likelihood
from torchrl_stm.objectives.returns import look_ahead
from torchrl_stm.tree.choices import in_action_order, is_continuous, is_one_choice
from torchrl_stm.tree.networks import mean_score, over_observations
from torchrl_stm.tree.policies import Reading, Role, check_network, reading_of
from torchrl_stm.tree.protocol import USUAL_OBSERVATION_KEYS
from torchrl_stm.tree.settings import check_gamma, check_integer

_AHEAD = "ahead"
_ROLES: dict[str, Role] = {"behaviour": "distribution", "scorer": "score"}
_DISTANCES = ("l1", "l2", "smooth_l1")


class RollingTreeLoss(LossModule):
    """Trains the `behaviour` and the `scorer` of a `RollingTreeTransform`. It reads no tree.

    `"loss_behaviour"` is `-log behaviour(action | observation)`, for the actions that were played.
    `"loss_value"` is the scorer's distance from the discounted rewards of the next `n_steps` steps, plus its
    own discounted value after them.

    It takes a collector's batch, or steps from `prepare` in any order. The networks may be stock TorchRL
    actors or critics, but not recurrent ones. Where a proposal's density is 0 or infinite on a bound, an
    action there counts as just inside it.

    Args:
        behaviour: Maps `[N, *observation]` to `[N, A]` logits. For a tree with `candidates`, give its
            proposal. `None` leaves out `"loss_behaviour"`.
        scorer: Maps `[N, *observation]` to `[N]`, `[N, 1]` or `[N, A]`, whose mean is the value. `None`
            leaves out `"loss_value"`.
        gamma: The discount factor.
        n_steps: The most rewards in a return.
        loss_function: The distance: `"l1"`, `"l2"` or `"smooth_l1"`.
        action_spec: The env's `full_action_spec_unbatched`, if its action is made of several choices.

    Example:
        >>> import torch
        >>> from torchrl_stm import RollingTreeLoss, TabularEnv
        >>> steps = TabularEnv(torch.full((5, 3, 5), 0.2), torch.rand(5, 3)).rollout(10)
        >>> loss = RollingTreeLoss(torch.nn.Embedding(5, 3), torch.nn.Embedding(5, 1))
        >>> sorted(loss(steps).keys())
        ['loss_behaviour', 'loss_value']
    """

    @dataclass
    class _AcceptedKeys:
        """What `set_keys` can rename. Padding is left out of the loss where the batch has `mask`.

        `observation` is for plain modules. By default it is the first of `"pixels"`, `"observation"` and
        `"ram"` that the batch has.
        """

        observation: NestedKey | None = None
        action: NestedKey = "action"
        action_mask: NestedKey = "action_mask"
        reward: NestedKey = "reward"
        done: NestedKey = "done"
        terminated: NestedKey = "terminated"
        mask: NestedKey = sequences.MASK
        trajectory: NestedKey = sequences.TRAJECTORY

    default_keys = _AcceptedKeys
    tensor_keys: _AcceptedKeys

    def __init__(
        self,
        behaviour: nn.Module | None,
        scorer: nn.Module | None,
        *,
        gamma: float = 0.99,
        n_steps: int = 32,
        loss_function: str = "smooth_l1",
        action_spec: TensorSpec | None = None,
    ) -> None:
        for name, network in ("behaviour", behaviour), ("scorer", scorer):
            if network is not None and not isinstance(network, nn.Module):
                raise TypeError(f"{name} must be a module or None, got {type(network).__name__}.")
        check_network("behaviour", behaviour, "distribution")
        check_network("scorer", scorer)
        if behaviour is None and scorer is None:
            raise ValueError("behaviour and scorer are both None, so there is nothing to train.")
        check_gamma(gamma)
        check_integer("n_steps", n_steps, minimum=1)
        if loss_function not in _DISTANCES:
            raise ValueError(f"loss_function must be one of {_DISTANCES}, got {loss_function!r}.")
        super().__init__()
        self.behaviour, self.scorer, self.action_spec = behaviour, scorer, action_spec
        self._gamma, self.n_steps, self.loss_function = gamma, n_steps, loss_function

    def _forward_value_estimator_keys(self, **keys: NestedKey) -> None:
        """There is no separate estimator to tell."""

    def prepare(self, tensordict: TensorDictBase) -> TensorDictBase:
        """Turns steps with time as their last dimension into `[N]` small ones that each stand alone.

        Each has its observation and action. Under `"ahead"` it has the discounted `"reward"` of its return,
        the observation after that, and the `"discount"` of that observation's value. A return stops early at
        the end of an episode, and wherever the batch's next step is not the one that followed.
        """
        if _AHEAD in tensordict:
            return tensordict.reshape(-1)
        if sequences.is_multi_step(tensordict):
            raise ValueError(
                "These steps have been through MultiStep, so their rewards would be summed twice. "
                "Leave it out: RollingTreeLoss(n_steps=...) sums the rewards."
            )
        keys = self.tensor_keys
        steps = sequences.with_time_last(tensordict if tensordict.ndim else tensordict.unsqueeze(0))
        inputs = (key for name in self._networks() for key in self._inputs(name, steps))
        observed, policy = list(dict.fromkeys(inputs)), self._reading("behaviour")
        masks = {keys.action_mask, *(() if policy is None else policy.mask_keys)}
        before = steps.select(*observed, *masks & set(steps.keys(True)))
        after = steps["next"].select(*observed, *{keys.action_mask} & set(before.keys(True)))
        reward, done, terminated = (
            steps[unravel_key(("next", key))].reshape(steps.shape)
            for key in (keys.reward, keys.done, keys.terminated)
        )
        is_real = sequences.real_steps(steps, done.device, keys.mask)
        goes_on = ~(done | terminated)[..., :-1] & sequences.consecutive(
            steps, is_real, sequences.observed_pairs(steps, observed), keys.trajectory
        )
        ahead = look_ahead(reward, terminated, goes_on, self._gamma, self.n_steps)
        prepared = before.update(steps.select(*self._action_keys())).reshape(-1)
        prepared[_AHEAD] = after.reshape(-1)[ahead.last].update(
            {"reward": ahead.rewards[:, None], "discount": ahead.discounts[:, None]}
        )
        prepared.names = None
        return prepared[sequences.learned_steps(steps, is_real).reshape(-1)]

    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        steps, losses = self.prepare(tensordict), TensorDict()
        if not len(steps):
            raise ValueError("The batch has no steps to learn from: it is empty, or all padding.")
        if self.behaviour is not None:
            losses["loss_behaviour"] = -self._log_probabilities(steps).mean()
        if self.scorer is not None:
            values, targets = self._values(steps), self.value_target(steps)
            losses["loss_value"] = distance_loss(values, targets.to(values), self.loss_function).mean()
        return losses

    @torch.no_grad()
    def value_target(self, tensordict: TensorDictBase) -> Tensor:
        """`[N, 1]`, the return of each step that `prepare` gives."""
        ahead = self.prepare(tensordict)[_AHEAD]
        # The observation after a termination may be anything, and its value NaN.
        later = (ahead["discount"] * self._values(ahead)).where(ahead["discount"] > 0, 0)
        return ahead["reward"] + later

    def _networks(self) -> list[str]:
        return [name for name in _ROLES if getattr(self, name) is not None]

    def _reading(self, name: str) -> Reading | None:
        network = getattr(self, name)
        return reading_of(network, name, _ROLES[name]) if isinstance(network, TensorDictModuleBase) else None

    def _inputs(self, name: str, steps: TensorDictBase) -> list[NestedKey]:
        if (reading := self._reading(name)) is not None:
            return reading.in_keys
        if self.tensor_keys.observation is not None:
            return [self.tensor_keys.observation]
        for key in USUAL_OBSERVATION_KEYS:
            if key in steps:
                return [key]
        raise KeyError(
            f"The steps have none of {USUAL_OBSERVATION_KEYS}. Name the networks' input with "
            "loss.set_keys(observation=...)."
        )

    def _observations(self, name: str, steps: TensorDictBase) -> Any:
        if (reading := self._reading(name)) is None:
            return steps[self._inputs(name, steps)[0]]
        return steps.select(*reading.in_keys, *(key for key in reading.mask_keys if key in steps.keys(True)))

    def _action_keys(self) -> list[NestedKey]:
        if isinstance(self.action_spec, Composite):
            return in_action_order(self.action_spec.keys(True, True))
        heads = [] if (reading := self._reading("behaviour")) is None else reading.heads
        drawn = [key for head in heads for key in getattr(head, "dist_sample_keys", ())]
        return drawn if len(drawn) > 1 and self.action_spec is None else [self.tensor_keys.action]

    def _action_table(self) -> Tensor | TensorDictBase | None:
        if (actions := self._action_set()) is None:
            return None
        table, keys = actions.table(), self._action_keys()
        return table if len(keys) > 1 else table[keys[0]]

    def _action_set(self) -> ActionSet | None:
        if (spec := self.action_spec) is None:
            return None
        whole = spec if isinstance(spec, Composite) else Composite({self.tensor_keys.action: spec})
        return ActionSet(whole, self._action_keys())

    def _legal(self, steps: TensorDictBase, count: int) -> Tensor | None:
        if (masks := steps.get(self.tensor_keys.action_mask, None)) is None:
            return None
        actions = self._action_set()
        return legal_actions(masks, [count] if actions is None else actions.sizes)

    def _values(self, steps: TensorDictBase) -> Tensor:
        if self.scorer is None:
            raise ValueError("This loss has no scorer, so it has no value targets.")
        scorer = over_observations(self.scorer, "scorer", actions=self._action_table)
        scores = scorer(self._observations("scorer", steps))
        if scores.shape[:1] != steps.shape or scores.ndim > 2:
            raise ValueError(
                "scorer must return shape [N], [N, 1] or [N, A] for N observations, "
                f"got {list(scores.shape)} for N={len(steps)}."
            )
        if scores.ndim == 1 or scores.shape[1] == 1:
            return scores.reshape(-1, 1)
        return mean_score(scores, self._legal(steps, scores.shape[1]))[:, None]

    def _log_probabilities(self, steps: TensorDictBase) -> Tensor:
        behaviour: Any = self.behaviour
        inputs, keys = self._observations("behaviour", steps), self._action_keys()
        if (reading := self._reading("behaviour")) is None:
            output = getattr(behaviour, "get_dist", behaviour)(inputs)
            if isinstance(output, Distribution):
                return log_likelihood(output, steps[keys[0]])
        else:
            entries = reading.run(inputs)
            parts = reading.parts(entries) if reading.gives_distribution else {}
            built = {key: part.build() for key, part in parts.items()}
            if built and not self._numbers_actions(list(built.values())):
                actions = {key: steps[key if len(built) > 1 else keys[0]] for key in built}
                return torch.stack([log_likelihood(built[key], actions[key]) for key in built]).sum(0)
            output = replace(reading, role="logits").result(entries, self._action_table)
        if output.ndim != 2 or len(output) != len(steps):
            raise ValueError(
                "behaviour must return [N, A] logits or a distribution for N observations, "
                f"got shape {list(output.shape)} for N={len(steps)}."
            )
        numbers, legal = self._action_numbers(steps, output.shape[1]), self._legal(steps, output.shape[1])
        logits = output if legal is None else output.where(legal, -torch.inf)
        return logits.log_softmax(1).gather(1, numbers[:, None])[:, 0]

    def _numbers_actions(self, distributions: list[Distribution]) -> bool:
        """Whether a stock policy's actions can be numbered, and so masked, as the tree does it."""
        if self.action_spec is None:
            return len(distributions) == 1 and is_one_choice(distributions[0])
        return not any(map(is_continuous, distributions))

    def _action_numbers(self, steps: TensorDictBase, count: int) -> Tensor:
        if (actions := self._action_set()) is not None:
            if actions.count != count:
                raise ValueError(f"behaviour gives {count} logits, and there are {actions.count} actions.")
            return actions.numbers_of(steps)
        action = steps.get(self.tensor_keys.action)
        if isinstance(action, Tensor):
            action = action.reshape(len(steps), -1)
            if action.shape[1] == count and ((action != 0).sum(1) == 1).all():
                return (action != 0).long().argmax(1)
            if action.shape[1] == 1 and not action.is_floating_point():
                return action[:, 0].long()
        raise ValueError(
            f"behaviour gives {count} logits, but the action is neither an index nor one-hot among them. For "
            "several choices, pass action_spec=env.full_action_spec_unbatched. For a continuous action, "
            "behaviour must give a distribution."
        )
