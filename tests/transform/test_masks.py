"""Action masks in real envs. `tests/tree/test_masks.py` checks the maths."""

import gymnasium
import numpy as np
import pytest
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl import envs
from torchrl.collectors import Collector
from torchrl.data import Binary
from torchrl.objectives import A2CLoss, ClipPPOLoss, KLPENPPOLoss

from examples import masked_taxi
from tests.models.envs import Walk
from tests.models.futures import GAMMA, with_tree
from tests.models.test_own_model import WalkModel
from torchrl_stm import SoftTreeMaxActor, TreeView


def inwards(position):
    """Beyond 1 from the middle, the walk may not go further out."""
    return torch.cat([position > -1, torch.ones_like(position).bool(), position < 1], -1)


class Fenced(Walk):
    def __init__(self, key="action_mask", **options):
        super().__init__(**options)
        self.key = key
        self.observation_spec[key] = Binary(3, dtype=torch.bool)

    def _at(self, position):
        return super()._at(position).set(self.key, inwards(position))


class FencedModel(WalkModel):
    def step(self, states, actions):
        outcomes = super().step(states, actions)
        return outcomes._replace(masks=inwards(outcomes.states))


class FencedGym(gymnasium.Env):
    action_space = gymnasium.spaces.Discrete(3)
    observation_space = gymnasium.spaces.Dict(
        observation=gymnasium.spaces.Box(-9, 9, (2,)), action_mask=gymnasium.spaces.Box(0, 1, (3,), bool)
    )

    def reset(self, *, seed=None, options=None):
        self.position = 0.25
        return self.look(), {}

    def step(self, action):
        assert self.look()["action_mask"][action], "an illegal action was taken"
        self.position += action - 1
        return self.look(), 2 * self.position, False, False, {}

    def look(self):
        mask = inwards(torch.tensor([self.position])).numpy()
        return {"observation": np.float32([self.position, self.position**2]), "action_mask": mask}


class Fence(envs.Transform):
    def __init__(self):
        super().__init__(["observation"], ["action_mask"])

    def _apply_transform(self, observation):
        return inwards(observation[..., :1])

    def _reset(self, tensordict, tensordict_reset):
        return self._call(tensordict_reset)

    def transform_observation_spec(self, spec):
        return spec.set("action_mask", Binary(3, dtype=torch.bool))


def mean_return(position, action, steps):
    """Of uniform play among the legal actions, after `action`."""
    position = position + action - 1
    later = inwards(torch.tensor([position])).nonzero()[:, 0].tolist() if steps > 1 else []
    return 2 * position + GAMMA * sum(mean_return(position, each, steps - 1) / len(later) for each in later)


RENAME = ["legal"], ["action_mask"]
ENVS = {
    "gym": lambda: with_tree(envs.GymWrapper(FencedGym()), depth=3),
    "gym, ActionMask before": lambda: with_tree(envs.GymWrapper(FencedGym()), envs.ActionMask(), depth=3),
    "stateless, ActionMask after": lambda: with_tree(Fenced(), depth=3).append_transform(envs.ActionMask()),
    "own model": lambda: with_tree(Fenced(), depth=3, model=FencedModel()),
    "batched": lambda: with_tree(envs.SerialEnv(2, lambda: envs.GymWrapper(FencedGym())), depth=3),
    "another key": lambda: with_tree(Fenced("legal"), depth=3, mask_key="legal"),
    "renamed": lambda: with_tree(Fenced("legal"), envs.RenameTransform(*RENAME), depth=3),
    "from a transform": lambda: with_tree(Walk(), Fence(), depth=3, leaf_transforms={Fence: "apply"}),
}


@pytest.mark.parametrize("name", ENVS)
def test_only_legal_actions_are_played_and_looked_at(name):
    env = ENVS[name]()
    if "ActionMask" in name:
        envs.check_env_specs(env, seed=0)
    network = nn.Linear(2, 1)
    nn.init.zeros_(network.weight), nn.init.zeros_(network.bias)
    env.set_seed(0)
    rollout = env.rollout(12, SoftTreeMaxActor(network, beta=0.02)).reshape(-1)
    positions = rollout["observation"][:, :1]
    legal = inwards(positions)
    assert not legal.all() and inwards(positions)[range(len(legal)), index_of(rollout)].all()
    assert torch.equal(rollout["logits"].softmax(-1) > 0, legal)
    expected = [mean_return(float(positions[row]), action, 3) for row, action in legal.nonzero().tolist()]
    torch.testing.assert_close(rollout["logits"][legal], 0.02 / GAMMA**3 * torch.tensor(expected))


def index_of(rollout):
    return rollout["action"].argmax(-1) if rollout["action"].ndim > 1 else rollout["action"]


@pytest.mark.parametrize("kind", [ClipPPOLoss, KLPENPPOLoss, A2CLoss])
def test_losses_count_legal_actions_and_stay_finite(kind):
    options = dict(variant="exponentiated", beta=0.05, learn_beta=True, root_mix=0.3, learn_root_mix=True)
    actor = SoftTreeMaxActor(nn.Linear(2, 3), probability_floor=0.1, **options)
    batch = next(iter(Collector(with_tree(Fenced(one_hot=True), depth=2), actor, frames_per_batch=24)))
    losses = kind(actor, TensorDictModule(nn.Linear(2, 1), ["observation"], ["state_value"]))(batch)
    entropies = [
        torch.distributions.Categorical(logits=logits[mask]).entropy()
        for logits, mask in zip(batch["logits"], batch["action_mask"], strict=True)
    ]
    assert not batch["action_mask"].all() and all(value.isfinite().all() for value in losses.values())
    torch.testing.assert_close(losses["entropy"], torch.stack(entropies).mean())
    (losses["loss_objective"] + losses["loss_entropy"]).backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in actor.parameters())


@pytest.mark.parametrize(
    "make",
    [
        lambda **tree: with_tree(Fenced(), model=WalkModel(), **tree),
        lambda **tree: with_tree(Walk(), Fence(), **tree),
    ],
)
def test_a_model_without_masks_serves_depth_1_only(make):
    env = make(depth=1)
    data = env.step(env.reset().update({"position": torch.ones(1), "action": torch.tensor(1)}))["next"]
    assert TreeView(data["tree"]).legal_actions.tolist() == [True, True, False]
    with pytest.raises(TypeError, match=r"cannot tell the masks.*depth=1.*Outcomes\(masks="):
        make(depth=2).reset()
    assert TreeView(make(depth=2, mask_key=None).reset()["tree"]).paths == 9


class Undeclared(Walk):
    def _at(self, position):
        return super()._at(position).set("action_mask", inwards(position))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: with_tree(Walk(), mask_key="legal"), KeyError, "mask_key='legal' is not among"),
        (
            lambda: with_tree(Walk(), mask_key="observation", observation_key="position"),
            ValueError,
            "not fit 3",
        ),
        (lambda: with_tree(Undeclared()), KeyError, "observation_spec lacks"),
        (
            lambda: with_tree(Fenced("legal"), envs.ActionMask(mask_key="legal")),
            ValueError,
            "mask_key='legal'",
        ),
        (
            lambda: with_tree(Walk()).append_transform(Fence()).append_transform(envs.ActionMask()),
            ValueError,
            "after what writes that entry",
        ),
    ],
)
def test_a_mask_that_would_be_missed_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make().reset()


@pytest.mark.parametrize("copied", [True, False])
def test_taxi_is_played_legally_and_its_trees_follow_its_own_table(copied):
    env = masked_taxi.make_env(copied=copied, depth=2)
    env.set_seed(0)
    rollout = env.rollout(6, SoftTreeMaxActor(nn.Embedding(500, 1)))
    taxi, depth = env.unwrapped, TreeView(rollout["tree"]).depth

    def count_paths(state, steps):
        moves = [taxi.P[state][action][0] for action in taxi.action_mask(state).nonzero()[0]]
        return sum(
            1 if ended or steps == 1 else count_paths(after, steps - 1) for _, after, _, ended in moves
        )

    states = rollout["observation"].tolist()
    assert TreeView(rollout["tree"]).paths.tolist() == [count_paths(state, depth) for state in states]
    assert all(
        taxi.action_mask(state)[action] for state, action in zip(states, rollout["action"], strict=True)
    )


def test_the_taxi_example_trains():
    assert masked_taxi.train(batches=1, batch_size=16) == [-1]  # An illegal pick-up or drop-off costs 10.
