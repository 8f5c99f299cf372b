"""Takes the tree's actions down through a transform that changes them on their way to the env."""

import copy
from collections.abc import Sequence

import torch
from tensordict import NestedKey, TensorDict
from torch import Tensor
from torchrl import envs
from torchrl.data import Composite
from torchrl.envs import EnvBase, Transform

from torchrl_stm._compat import has_own_inverse, inverse_function
from torchrl_stm.models.actions import ActionSet
from torchrl_stm.models.adapter import Request, Wrapper
from torchrl_stm.models.randomness import PrivateStreams
from torchrl_stm.models.stages.kinds import MOVERS, PURE
from torchrl_stm.models.stages.rules import refuse
from torchrl_stm.tree.protocol import ForwardModel, Rollout, States

_TRIALS = 16


def env_below(transform: Transform) -> EnvBase:
    try:
        return transform.parent
    except IndexError:  # TorchRL fails for an env's first transform, if that is in a nested Compose.
        return transform.container.base_env


def respells(transform: Transform, action_keys: Sequence[NestedKey]) -> bool:
    """Whether it declares that it does more to an action than move it or change its dtype."""
    touched = [*(transform.in_keys_inv or ()), *(transform.out_keys_inv or ())]
    return type(transform) not in MOVERS and any(key in touched for key in action_keys)


def respells_undeclared(transform: Transform) -> bool:
    """Whether a copy of it changes random actions, skips their step, or fails on them."""
    if not has_own_inverse(transform):
        return False
    below = env_below(transform)
    blank = below.fake_tensordict().exclude("next")
    with PrivateStreams(torch.zeros(1, 2, dtype=torch.long)):
        try:
            twin = copy.deepcopy(transform.clone())
            for _ in range(_TRIALS):
                actions = below.full_action_spec.rand()
                passed = twin.inv(blank.clone().update(actions.clone()))
                if "_step" in passed or not all(passed[key].equal(actions[key]) for key in below.action_keys):
                    return True
        except Exception:  # Whatever the user's code raises, the trial has not cleared it.
            return True
    return False


class Respelled(Wrapper):
    """Takes actions as they are spelled above `transform`, and gives `inner` what the env would be given."""

    def __init__(self, inner: ForwardModel, transform: Transform, below: Request, above: Request) -> None:
        super().__init__(inner)
        env = env_below(transform)
        self._transform, self._batch_size = transform, env.batch_size
        (self._key_below,), (self._key,) = below.action_keys, above.action_keys
        spec = transform.transform_input_spec(env.input_spec.clone())["full_action_spec"][self._key]
        spec = spec[(0,) * len(env.batch_size)] if env.batch_size else spec
        self._dtype, self._shape_below = spec.dtype, env.full_action_spec_unbatched[self._key_below].shape
        self._numbered = None if below.continuous else ActionSet(env, below.action_keys)
        if below.continuous and inner.num_actions:
            reason = "gives continuous actions to a model that takes numbered ones"
            refuse(transform, reason, "Leave num_actions out of the model.")
        if type(transform) is not envs.ClipTransform:
            self._clips_to = None  # Those bounds are in the env's units.
        self._table: Tensor | None = None
        if above.continuous:
            self.num_actions = 0
            examples = torch.linspace(-0.4, 0.9, 2 * spec.shape.numel()).view(2, *spec.shape)
        else:
            examples = self._table = ActionSet(Composite({self._key: spec}), [self._key]).table()[self._key]
            self.num_actions = len(examples)
        self._check_rows(examples[[0, -1]].to(spec.device, spec.dtype))

    def rollout(self, states: States, actions: Tensor, frames_from: int = 0) -> Rollout:
        rows = actions.flatten(0, 1)
        rows = rows.to(self._dtype) if self._table is None else self._table.to(rows.device)[rows]
        rows = self._for_rows(rows)
        if self._numbered is not None:
            rows = self._numbered.numbers_of(TensorDict({self._key_below: rows}, [len(rows)]))
        return self.inner.rollout(states, rows.unflatten(0, actions.shape[:2]), frames_from)

    def _invert(self, actions: Tensor, batch_dims: int) -> Tensor:
        if type(self._transform) in PURE:
            return inverse_function(self._transform)(actions)
        given = TensorDict({self._key: actions.clone()}, actions.shape[:batch_dims])
        return self._transform.inv(given)[self._key_below]

    def _for_rows(self, rows: Tensor) -> Tensor:
        """As for the first env of the batch: `ActionScaling` holds its numbers once for each."""
        ones = [1] * len(self._batch_size) if type(self._transform) in PURE else []
        spelled = self._invert(rows.reshape((len(rows), *ones, *rows.shape[1:])), 1)
        return spelled.reshape(len(rows), -1, *self._shape_below)[:, 0]

    def _check_rows(self, examples: Tensor) -> None:
        """Compares a batch of the tree's with what each env is given."""
        batch = self._batch_size
        try:
            real = [self._invert(each.expand(batch + each.shape), len(batch)) for each in examples]
        except KeyError as error:
            refuse(self._transform, f"reads more than the action ({error})", "Do its work inside the env.")
        try:
            rows = self._for_rows(examples)
            is_alike = all(torch.allclose(row, each) for row, each in zip(rows, real, strict=True))
        except (RuntimeError, IndexError):
            is_alike = False
        if not is_alike:
            advice = "Count its dimensions from the end, and put it inside each env of a batch."
            refuse(self._transform, "does not change each env's action alike", advice)
