"""Observations of several entries, and actions of several choices."""

import copy
import itertools

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torch import nn
from torch.testing import assert_close
from torchrl import envs
from torchrl.collectors import Collector
from torchrl.data import Composite, LazyMemmapStorage, MultiCategorical, OneHot, ReplayBuffer
from torchrl.envs.utils import ExplorationType, set_exploration_type
from torchrl.objectives import ClipPPOLoss, KLPENPPOLoss

from tests.models.envs import Walk, cartpole
from tests.models.futures import GAMMA, assert_leaves_come_true, play, with_tree
from tests.models.test_own_model import WalkModel
from torchrl_stm import ForwardModel, Outcomes, SoftTreeMaxActor, TreeView


class Rover(gymnasium.Env):
    """Its entries differ in dtype and shape, and one is nested."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Dict(
        flags=spaces.Box(0, 255, (3,), np.uint8),
        place=spaces.Box(-99, 99, (2,)),
        motor=spaces.Dict(gear=spaces.Discrete(3), speed=spaces.Box(-99, 99, (1,))),
    )

    def reset(self, *, seed=None, options=None):
        self.x = 0
        return self.look(), {}

    def step(self, action):
        self.x += 1 + action
        return self.look(), float(action), self.x > 6, False, {}

    def look(self):
        motor = {"gear": self.x % 3, "speed": np.float32([self.x / 2])}
        return {"flags": np.uint8([self.x, 1, 2]), "place": np.float32([self.x, -self.x]), "motor": motor}


def rover():
    return envs.GymWrapper(Rover(), categorical_action_encoding=True)


SPEED = ("motor", "speed")
ROVER_KEYS = {"flags", "place", ("motor", "gear"), SPEED}


def assert_entries_come_true(rollout, keys):
    """Two real steps lead to a leaf that is right in all its entries at once."""
    view, compared = TreeView(rollout["tree"]), 0
    leaves, roots = view.observations(), view.root_observation()
    assert set(leaves.keys(True, True)) == set(keys) and (roots == rollout.select(*keys)).all()
    leaves, rollout = leaves.reshape(-1, *leaves.shape[-2:]), rollout.reshape(-1, rollout.shape[-1])
    for row, step in itertools.product(range(len(rollout)), range(rollout.shape[1] - 1)):
        if not rollout[row, step : step + 2]["next", "done"].any():
            real = rollout[row, step + 1]["next"]
            assert all(leaves[key].dtype == real[key].dtype for key in keys)
            errors = [(leaves[row, step][key].double() - real[key]).abs() for key in keys]
            assert sum(error.reshape(len(error), -1).sum(1) for error in errors).min() < 1e-4
            compared += 1
    assert compared >= 3


@pytest.mark.parametrize(
    ("make", "keys"),
    [
        (lambda: with_tree(rover(), envs.StepCounter(), envs.RewardSum(), depth=2), ROVER_KEYS),
        (lambda: with_tree(envs.SerialEnv(2, rover), depth=2), ROVER_KEYS),
        (lambda: with_tree(rover(), depth=2, observation_key="motor"), {("motor", "gear"), SPEED}),
        (
            lambda: with_tree(Walk(), depth=2, observation_key=["position", "observation"]),
            {"position", "observation"},
        ),
        (lambda: with_tree(cartpole(), depth=2, observation_key=["observation"]), {"observation"}),
        (
            lambda: with_tree(
                rover(),
                envs.ObservationNorm(1.0, 3.0, in_keys=["place", SPEED]),
                envs.CatFrames(3, dim=-1, in_keys=["flags"]),
                envs.RenameTransform(["place"], ["where"]),
                envs.RewardScaling(0.0, 2.0),
                envs.CatTensors(["where", SPEED], "joined", del_keys=False),
                depth=2,
            ),
            ROVER_KEYS - {"place"} | {"where", "joined"},
        ),
    ],
)
def test_leaves_of_several_entries_equal_the_env(make, keys):
    env = make()
    envs.check_env_specs(env)
    assert_entries_come_true(play(env, 12), keys)


@pytest.mark.parametrize("count", [None, 2])
def test_leaves_pass_through_cat_tensors(count):
    stack = [
        envs.ObservationNorm(1.0, 3.0, in_keys=["place"]),
        envs.CatTensors(["place", SPEED], "observation"),
        envs.CatFrames(2, dim=-1, in_keys=["observation"]),
    ]
    env = with_tree(envs.SerialEnv(count, rover) if count else rover(), *stack, depth=2)
    assert assert_leaves_come_true(play(env, 16), "observation")


def test_cat_tensors_follows_a_model_of_one_entry():
    joined = envs.CatTensors(["observation"], "vector")
    env = with_tree(Walk(), joined, depth=2, model=WalkModel(), observation_key="vector")
    assert assert_leaves_come_true(play(env, 40), "vector")


class Score(nn.Linear):
    def __init__(self):
        super().__init__(3, 1)

    def forward(self, place, speed):
        return super().forward(torch.cat([place, speed], -1))


def test_a_tensordict_module_scores_them_in_the_tree_the_actor_and_the_loss():
    network = TensorDictModule(Score(), ["place", SPEED], ["score"])
    env = with_tree(rover(), depth=3, max_width=4, scorer=network)
    joined = envs.CatTensors(["place", SPEED], "observation", sort=False)
    plain = nn.Linear(3, 1)
    plain.load_state_dict(network.module.state_dict())
    twin = with_tree(rover(), joined, depth=3, max_width=4, scorer=plain)
    actor, plain_actor = SoftTreeMaxActor(network, chunk_size=2), SoftTreeMaxActor(plain)
    actual, expected = actor(play(env, 6))["logits"], plain_actor(play(twin, 6))["logits"]
    assert_close(actual, expected)
    assert_close(
        *(
            torch.autograd.grad(out.square().sum(), net.weight)
            for out, net in [(actual, network.module), (expected, plain)]
        )
    )

    buffer = ReplayBuffer(storage=LazyMemmapStorage(8), batch_size=4)
    buffer.extend(next(iter(Collector(env, actor, frames_per_batch=8))))
    critic = TensorDictModule(Score(), ["place", SPEED], ["state_value"])
    assert ClipPPOLoss(actor, critic)(buffer[:])["kl_approx"].abs() < 1e-6


def test_an_own_model_gives_several_entries():
    class Model(ForwardModel):
        num_actions, observation_key = 3, ["observation", "position"]

        def capture(self, env, tensordict):
            return tensordict["position"][None].clone()

        def step(self, states, actions):
            reached = Walk()._step(TensorDict(position=states, action=actions, batch_size=[len(states)]))
            return Outcomes(reached["position"], reached, reached["reward"], reached["terminated"])

    assert_entries_come_true(play(with_tree(Walk(), depth=2, model=Model()), 12), Model.observation_key)


def test_the_actor_compares_its_entry_with_the_leaves_ever_more_seldom(monkeypatch):
    env, looks, look = with_tree(rover(), observation_key="place"), [], TreeView.root_observation
    actor, step = SoftTreeMaxActor(TensorDictModule(nn.Linear(2, 1), ["place"], ["score"])), env.reset()
    monkeypatch.setattr(TreeView, "root_observation", lambda tree: looks.append(tree) or look(tree))
    for _ in range(31):
        actor(step)
    assert len(looks) == 5
    with pytest.raises(ValueError, match="observation_key='place'"):  # The two only agreed at first.
        actor(step.set("place", step["place"] + 1))


def test_a_network_that_does_not_fit_the_leaves_is_refused():
    def act(network, env):
        return SoftTreeMaxActor(network)(env.reset())

    reads_place = TensorDictModule(nn.Linear(2, 1), ["place"], ["score"])
    assert act(reads_place, with_tree(rover(), observation_key="place"))["logits"].shape == (2,)
    with pytest.raises(TypeError, match="must be a TensorDictModule"):
        act(nn.Linear(2, 1), with_tree(rover()))
    with pytest.raises(ValueError, match="observation_key='place'"):
        act(reads_place, with_tree(rover(), observation_key="flags"))
    with pytest.raises(KeyError, match=r"observation_key=\['place'\]"):
        act(reads_place, with_tree(rover(), observation_key="motor"))
    with pytest.raises(KeyError, match=r"scorer reads \['place'\]"):
        with_tree(rover(), observation_key="flags", scorer=reads_place).reset()


def number(action):
    """Tells apart all actions of up to three choices, in any Gymnasium form."""
    parts = list(action.values()) if isinstance(action, dict) else [action]
    return float(np.polyval(np.concatenate([np.ravel(part) for part in parts]), 4))


class Panel(gymnasium.Env):
    observation_space = spaces.Box(-1e3, 1e3, (1,))

    def __init__(self, action_space):
        self.action_space = action_space

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        return np.float32([number(action)]), number(action), False, False, {}


@pytest.mark.parametrize("categorical", [True, False])
@pytest.mark.parametrize(
    ("space", "sizes"),
    [
        (spaces.Discrete(3), [3]),
        (spaces.MultiDiscrete([2, 3]), [2, 3]),
        (spaces.MultiDiscrete([3, 3]), [3, 3]),
        (spaces.MultiBinary(3), [2, 2, 2]),
        (spaces.Dict(arm=spaces.Discrete(2), leg=spaces.MultiDiscrete([3, 2])), [2, 3, 2]),
    ],
)
def test_each_action_is_tried_and_is_played_in_the_envs_own_spec(space, sizes, categorical):
    env = with_tree(envs.GymWrapper(Panel(space), categorical_action_encoding=categorical))
    envs.check_env_specs(env)
    assert_plays_what_it_chose(env, [number(each) for each in itertools.product(*map(range, sizes))])


def assert_plays_what_it_chose(env, rewards):
    network = nn.Linear(env.observation_spec["observation"].shape[-1], 1)
    nn.init.zeros_(network.weight), nn.init.zeros_(network.bias)
    actor, rewards = SoftTreeMaxActor(network, beta=0.05), torch.tensor(rewards)
    batch = next(iter(Collector(env, actor, frames_per_batch=12))).reshape(-1)
    expected = (0.05 * rewards / GAMMA).log_softmax(0)
    assert_close(batch["logits"].log_softmax(-1), expected.expand(12, -1))
    played = (batch["next", "reward"] == rewards).int().argmax(-1)
    assert len(played.unique()) > 1
    assert_close(batch["action_log_prob"], expected[played])
    assert torch.equal(TreeView(batch["tree"]).action_index(batch["action"]), played)
    critic = TensorDictModule(copy.deepcopy(network), ["observation"], ["state_value"])
    batch.update({"advantage": torch.ones(12, 1), "value_target": torch.ones(12, 1)})
    assert ClipPPOLoss(actor, critic)(batch)["kl_approx"].abs() < 1e-6
    assert KLPENPPOLoss(actor, critic)(batch)["kl"].abs().max() < 1e-6
    with set_exploration_type(ExplorationType.DETERMINISTIC):
        assert (env.rollout(2, actor)["next", "reward"] == rewards.max()).all()


class Levers(Walk):
    """Stateless, with a composite action under one key."""

    def __init__(self):
        super().__init__()
        self.action_spec = Composite(action=Composite(a=OneHot(2), b=MultiCategorical([3, 2])))

    def _step(self, tensordict):
        a, b = tensordict["action", "a"].int().argmax(-1), tensordict["action", "b"]
        return self._at(tensordict["position"]).set(
            "reward", (16.0 * a + 4 * b[..., 0] + b[..., 1])[..., None]
        )


@pytest.mark.parametrize("count", [None, 2])
def test_a_nested_composite_action(count):
    env = with_tree(envs.SerialEnv(count, Levers) if count else Levers())
    assert_plays_what_it_chose(
        env, [number(each) for each in itertools.product(range(2), range(3), range(2))]
    )


def test_a_mask_for_each_choice_bars_its_combinations():
    class Barred(Panel):
        observation_space = spaces.Dict(
            observation=Panel.observation_space, action_mask=spaces.Box(0, 1, (5,), bool)
        )

        def reset(self, *, seed=None, options=None):
            return {"observation": np.zeros(1, np.float32), "action_mask": np.bool([1, 1, 1, 0, 1])}, {}

        def step(self, action):
            return self.reset()[0], number(action), False, False, {}

    env = with_tree(
        envs.GymWrapper(Barred(spaces.MultiDiscrete([2, 3])), categorical_action_encoding=True), depth=2
    )
    tree = TreeView(env.reset()["tree"])
    assert tree.actions[tree.legal_actions].tolist() == [[0, 0], [0, 2], [1, 0], [1, 2]] and tree.paths == 16


def test_too_many_combinations_are_refused():
    with pytest.raises(TypeError, match="1,089 combinations, and a tree takes at most 1,024"):
        with_tree(envs.GymWrapper(Panel(spaces.MultiDiscrete([33, 33])))).reset()
