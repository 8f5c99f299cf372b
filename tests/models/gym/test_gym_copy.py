import random
import threading

import gymnasium
import numpy as np
import pytest
import torch
from torchrl.envs import GymEnv, GymWrapper, check_env_specs

from tests.models.envs import cartpole, frozen_lake
from tests.models.futures import assert_leaves_come_true, play, with_tree
from torchrl_stm import TreeView
from torchrl_stm.models.gym.twins import Twin


@pytest.mark.parametrize(
    ("make", "depth", "ends"),
    [
        (cartpole, 3, True),
        (lambda: cartpole(categorical_action_encoding=False, frame_skip=2), 2, True),
        (lambda: GymEnv("Acrobot-v1"), 2, False),
        (lambda: frozen_lake(is_slippery=False), 2, True),
        (lambda: frozen_lake(is_slippery=False, categorical_action_encoding=False), 1, True),
    ],
)
def test_leaves_equal_the_env(make, depth, ends, recwarn):
    env = with_tree(make(), depth=depth)
    check_env_specs(env)
    assert bool(assert_leaves_come_true(play(env, 40), "observation", atol=0)) == ends
    assert not [warning for warning in recwarn if "already returned terminated" in str(warning.message)]


def test_a_time_limit_does_not_terminate():
    rollout = play(with_tree(cartpole(max_episode_steps=3), depth=2), 6)
    assert rollout["next", "truncated"].sum() == 2
    assert not TreeView(rollout["tree"]).terminated.any()
    assert (TreeView(rollout["next", "tree"]).paths == 4).all()


def test_wrappers_with_state_and_lambdas_are_copied():
    scaled = gymnasium.wrappers.TransformReward(gymnasium.make("CartPole-v1"), lambda reward: 3 * reward)
    env = GymWrapper(gymnasium.wrappers.FrameStackObservation(scaled, 3))
    assert assert_leaves_come_true(play(with_tree(env, depth=2), 40), "observation", atol=0)


def test_held_paths_of_single_samples_approach_the_envs_own_table():
    env = with_tree(frozen_lake(), depth=3, hold=3)
    env.set_seed(0)
    steps = torch.zeros(4, 16, 16)
    for state, actions in env.unwrapped.P.items():
        for action, outcomes in actions.items():
            for chance, reached, _, terminated in outcomes:
                steps[action, state, reached] += chance * (not terminated)
    estimate = torch.zeros(16, 4)
    for _ in range(200):
        tree = TreeView(env.reset()["tree"])
        estimate.index_add_(0, tree.observations(), tree.probabilities * ~tree.terminated[:, None] / 200)
    torch.testing.assert_close(estimate, steps.matrix_power(3)[:, 0].T, atol=0.1, rtol=0)


def test_samples_approach_the_envs_own_table():
    env = with_tree(frozen_lake(), num_samples=150)
    env.set_seed(0)
    tree = TreeView(env.reset()["tree"])
    estimate = torch.zeros(16, 4).index_add(0, tree.observations(), tree.probabilities)
    exact = torch.zeros(16, 4)
    for action, outcomes in env.unwrapped.P[0].items():
        for chance, state, *_ in outcomes:
            exact[state, action] += chance
    torch.testing.assert_close(estimate, exact, atol=0.12, rtol=0)


class Dice(gymnasium.Env):
    """Shows one draw from every kind of generator."""

    observation_space = gymnasium.spaces.Box(-10, 10, (7,))
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.own = np.random.RandomState(seed), random.Random(seed), torch.Generator().manual_seed(9)
            np.random.seed(seed)
            random.seed(seed + 1)
        return np.zeros(7, np.float32), {}

    def step(self, action):
        draws = [self.np_random.random(), self.own[0].rand(), self.own[1].random()]
        draws += [torch.rand((), generator=self.own[2]), torch.rand(()), np.random.randn(), random.random()]
        return np.array(draws, np.float32), 0.0, False, False, {}


def test_copies_neither_use_nor_foresee_the_envs_random_streams():
    expected = play(GymWrapper(Dice()), 6)["next", "observation"]
    rollout = play(with_tree(GymWrapper(Dice()), num_samples=2), 6)
    assert torch.equal(rollout["next", "observation"], expected)
    leaves = TreeView(rollout["tree"]).observations().flatten(0, 1)
    assert len(torch.cat([leaves, expected]).unique()) == (6 * 4 + 6) * 7


class Restarting(Dice, gymnasium.utils.EzPickle):
    def __init__(self):
        gymnasium.utils.EzPickle.__init__(self)


class Locked(Dice):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GymWrapper(Restarting()), "cannot be copied.*EzPickle.*model="),
        (lambda: GymWrapper(Locked()), "cannot be copied.*lock.*model="),
        (lambda: GymEnv("Pendulum-v1"), "discrete action.*Bounded.*model="),
        (
            lambda: GymWrapper(gymnasium.vector.SyncVectorEnv([Dice] * 2, autoreset_mode="Disabled")),
            "SerialEnv",
        ),
    ],
)
def test_other_envs_are_refused_with_what_to_pass(make, message):
    with pytest.raises(TypeError, match=message):
        with_tree(make()).reset()


class Tangled(gymnasium.Env):
    """Its step reuses one buffer, goes through a part that refers back to it, and replaces a space."""

    observation_space = gymnasium.spaces.Box(0, 99, (2,))

    def __init__(self):
        self.action_space, self.prices = gymnasium.spaces.Discrete(2), np.arange(99.0)
        self.prices.flags.writeable = False
        self.limit = gymnasium.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        self.position = self.alias = np.zeros(2, np.float32)
        self.parts, self.limit = {"move": self.move}, gymnasium.spaces.Discrete(1)
        vars(self).pop("moved", None)
        return self.position.copy(), {}

    def move(self, action):
        self.alias[action] += 1

    def step(self, action):
        self.parts["move"](action)
        self.limit = gymnasium.spaces.Discrete(self.limit.n + 1)
        reward, self.moved = self.prices[self.limit.n] + hasattr(self, "moved"), True
        return self.position.copy(), reward, bool(self.position.max() > 4), False, {}


class Slotted(Tangled):
    __slots__ = ("alias", "position")


class Pickled(Tangled):
    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def reset(self, **options):
        self.lock = threading.Lock()
        return super().reset(**options)


@pytest.mark.parametrize("kind", [Tangled, Slotted, Pickled])
def test_a_copy_has_all_of_an_envs_state_and_shares_none(kind):
    make = lambda: GymWrapper(gymnasium.wrappers.ClipReward(kind(), 0, 50))  # noqa: E731
    rollout = play(with_tree(make(), depth=3), 24)
    assert assert_leaves_come_true(rollout, "observation", atol=0)
    assert torch.equal(rollout["next", "reward"], play(make(), 24)["next", "reward"])


def test_a_held_path_copies_the_env_once_and_leaves_its_tables_out(monkeypatch):
    sizes, restored = [], Twin.restored
    monkeypatch.setattr(
        Twin, "restored", lambda twin, state: sizes.append(len(state)) or restored(twin, state)
    )
    with_tree(GymEnv("Taxi-v4"), depth=6, hold=6, mask_key=None).reset()
    assert len(sizes) == 6 and max(sizes) < 2000


class Opposed(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(0, 1e6, (1,))

    def __init__(self):
        self.action_space, self.moves = gymnasium.spaces.Discrete(2), gymnasium.spaces.Discrete(10**6)

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.array([self.moves.sample()], np.float32), 0.0, False, False, {}


def test_draws_from_a_space_follow_the_trees_seed():
    first, again, other = (
        TreeView(play(with_tree(GymWrapper(Opposed())), 3, seed)["tree"]).observations() for seed in (0, 0, 1)
    )
    assert torch.equal(first, again) and len(torch.cat([first, other]).unique()) == 12
