"""Set-ups for TorchRL's own transforms, and the check that a tree follows one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from tensordict import NestedKey, TensorDict
from torchrl import envs
from torchrl.data import Bounded, Categorical, Unbounded

from tests.models.envs import Walk
from tests.models.futures import GAMMA, assert_leaves_come_true
from torchrl_stm import RollingTreeTransform, TreeExpansionTransform, TreeView
from torchrl_stm.models.actions import ActionSet

TREES = [TreeExpansionTransform, RollingTreeTransform]
# Mostly the last action, which takes a `Walk` to its end.
CHOICES = [-1, 0, -1, 1, -1, -1, -1, -1, 0, -1]


class Scene(Walk):
    """Also shows a picture, and whether it is past 1."""

    def __init__(self):
        super().__init__()
        self.observation_spec = self.observation_spec.clone().update(
            {
                "pixels": Bounded(0, 255, (4, 5, 3), dtype=torch.uint8),
                "success": Categorical(2, (1,), dtype=torch.bool),
            }
        )

    def _at(self, position):
        pixels = (position[..., None, None] * torch.arange(60).view(4, 5, 3)).abs().to(torch.uint8)
        return super()._at(position).update({"pixels": pixels, "success": position > 1})

    def render(self):
        return torch.zeros(4, 5, 3, dtype=torch.uint8).numpy()


class Glide(Walk):
    """Moves by a weighted sum of a continuous action."""

    def __init__(self, shape=(1,), high=3.0):
        super().__init__()
        self.action_spec = Bounded(-1.0, high, shape)
        self.weights = torch.linspace(1, 0.3, torch.Size(shape).numel())

    def _step(self, tensordict):
        action = tensordict["action"]
        assert action.shape[tensordict.ndim :] == self.action_spec.shape
        position = tensordict["position"] + action.flatten(tensordict.ndim) @ self.weights[:, None]
        return self._at(position).set("reward", 2 * position)


class TwoAims(Walk):
    def __init__(self):
        super().__init__()
        self.reward_spec = Unbounded(2)

    def _step(self, tensordict):
        reached = super()._step(tensordict)
        return reached.set("reward", reached["observation"].clone())


@dataclass(frozen=True)
class SetUp:
    """`make` gives one transform or a list. `after` gives those that follow the tree's."""

    make: Callable = list
    env: Callable = Walk
    after: Callable = list
    key: NestedKey = "observation"
    options: dict = field(default_factory=dict)
    checks: dict = field(default_factory=dict)

    def build(self, kind=None):
        trees = []
        if kind is not None:
            # A path's second candidate is not among those of the next tree.
            depth = 1 if "candidates" in self.options else 2
            options = {"depth": depth, "hold": 1, "observation_key": self.key} | self.options
            trees = [kind(gamma=GAMMA, max_width=None, **options)]
        parts = [*_listed(self.make()), *trees, *_listed(self.after())]
        return envs.TransformedEnv(self.env(), envs.Compose(*parts), auto_unwrap=False)

    def ruled(self, kind, rule):
        return replace(self, options=self.options | {"leaf_transforms": {kind: rule}})

    def moved(self):
        """With the transforms on the other side of the tree's."""
        return replace(self, make=self.after, after=self.make)


def _listed(made):
    return made if isinstance(made, list) else [made]


def _play(env, act):
    assert env.observation_spec  # PixelRenderTransform resets the env to find its spec.
    env.set_seed(0)
    torch.manual_seed(0)
    data, steps = env.reset(), []
    for time in range(len(CHOICES)):
        step = env.step(data.update(act(time, data)))
        steps.append(step.clone())
        data = env.maybe_reset(env.step_mdp(step))
    return TensorDict.stack(steps, -1)


def assert_followed(setup, kind):
    """The leaves come true, and the env's steps are those that it takes with no tree."""
    env, played, numbers = setup.build(kind), [], []
    table = None if "candidates" in setup.options else ActionSet(env, env.action_keys).table()

    def act(time, data):
        if table is None:
            candidates = TreeView(data["tree"]).actions.unbind(data.ndim)
            number = CHOICES[time] % len(candidates)
            action = TensorDict({env.action_key: candidates[number]}, data.batch_size)
        else:
            number = CHOICES[time] % len(table)
            action = table[number].expand(data.batch_size) if data.ndim else table[number]
        played.append(action.clone())
        numbers.append(number)
        return action.clone()

    rollout = _play(env, act)
    rollout["number"] = torch.tensor(numbers).expand(rollout.shape)
    ended = assert_leaves_come_true(rollout, setup.key, action="number", **setup.checks)
    plain = _play(setup.build(), lambda time, data: played[time].clone())
    for key in [key for key in plain.keys(True, True) if "time_" not in str(key)]:
        torch.testing.assert_close(rollout.get(key), plain.get(key), rtol=0, atol=0)
    return ended
