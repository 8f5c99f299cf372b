"""What a rolling tree draws, and what that costs."""

import itertools
from collections import Counter

import pytest
import torch
from torchrl.envs import TransformedEnv

from tests.tree.rolling.world_env import Stretches, World, rolling
from torchrl_stm import RollingTreeTransform, SoftTreeMaxActor, TabularEnv, TreeView

COPIES = 6000


def branching_mdp(first_rewards):
    """Two actions spell a binary number, so a leaf's state names its path."""
    successors = (2 * torch.arange(16)[:, None] + torch.arange(2)) % 16
    rewards = torch.zeros(16, 2)
    rewards[1] = torch.tensor(first_rewards)
    return TabularEnv(torch.eye(16)[successors], rewards, num_envs=COPIES)


def drawn_paths(mdp, **options):
    env = TransformedEnv(mdp, RollingTreeTransform(**options, seed=1))
    view = TreeView(env.reset(state=torch.ones(COPIES, dtype=torch.int64))["tree"])
    leaves = zip(view.observations().tolist(), view.mask.sum(1).tolist(), strict=True)
    return Counter(frozenset(states[:count]) for states, count in leaves)


def assert_frequencies(counts, chances):
    assert set(counts) <= set(chances)
    for outcome, chance in chances.items():
        assert abs(counts[outcome] / COPIES - chance) < 4 * (chance * (1 - chance) / COPIES) ** 0.5, outcome


@pytest.mark.parametrize("weigh", ["score", "rank"])
def test_pairs_are_drawn_without_replacement_by_behaviour_and_score(weigh):
    beta, gamma, behaviour, values = 0.8, 0.5, torch.tensor([0.7, 0.3]), torch.zeros(16)
    values[2] = -0.5
    counts = drawn_paths(
        branching_mdp([1.0, 0.25]),
        **{"depth": 2, "hold": 1, "max_width": 2, "beta": beta, "weigh": weigh, "gamma": gamma},
        behaviour=behaviour,
        scorer=lambda states: values[states],
    )
    # The first level holds both of its nodes, the states 2 and 3.
    scores = (
        torch.tensor([1 / gamma - 0.5, 0.25 / gamma]) if weigh == "score" else -torch.tensor([1, 2]).log()
    )
    weights = ((beta * scores).softmax(0)[:, None] * behaviour).flatten().tolist()
    chances = Counter()
    for first, second in itertools.permutations(range(4), 2):
        chances[frozenset([4 + first, 4 + second])] += weights[first] * weights[second] / (1 - weights[first])
    assert_frequencies(counts, chances)


def test_a_path_switches_with_the_stated_mean_chance():
    counts = drawn_paths(branching_mdp([0.0, 0.0]), depth=2, hold=2, max_width=1, switch=0.3)
    # Half of the new draws give the same action again.
    chances = {4: 0.85, 5: 0.15, 6: 0.15, 7: 0.85}
    assert_frequencies(counts, {frozenset([state]): chance / 2 for state, chance in chances.items()})


def test_explore_mixes_a_uniform_policy_into_the_behaviour():
    options = {"depth": 1, "hold": 1, "max_width": 1, "behaviour": [1.0, 0.0], "explore": 0.3}
    counts = drawn_paths(branching_mdp([0.0, 0.0]), **options)
    assert_frequencies(counts, {frozenset([2]): 0.85, frozenset([3]): 0.15})
    with pytest.raises(ValueError, match="needs a behaviour"):
        RollingTreeTransform(explore=0.1)


def test_a_path_persists_with_the_stated_chance():
    counts = drawn_paths(branching_mdp([0.0, 0.0]), depth=2, hold=1, max_width=1, persist=0.6)
    chances = {4: 0.8, 5: 0.2, 6: 0.2, 7: 0.8}
    assert_frequencies(counts, {frozenset([state]): chance / 2 for state, chance in chances.items()})


def corridor(length=40, actions=3):
    """Action 0 goes on, and the others go back to the start."""
    world = World(0, states=length, actions=actions, stack=1, death=0)
    world.successors[:], world.rewards[:] = 0, 0
    world.successors[:, 0, 0] = (torch.arange(length) + 1).clamp(max=length - 1)
    world.frames[:] = world.successors[..., None]
    return world


def test_novelty_leads_further_where_there_is_no_reward():
    def furthest(novelty):
        env = rolling(corridor(), 40, depth=30, hold=1, max_width=4, novelty=novelty)
        env.base_env._any_states = lambda: torch.zeros(40, dtype=torch.int64)
        return TreeView(env.reset()["tree"]).observations().flatten(1).amax(1).double().mean()

    assert furthest(3) > 3 * furthest(0)


@pytest.mark.parametrize("depth", [8, 64])
def test_a_step_costs_the_width_whatever_the_depth(depth):
    world = Stretches(0, states=20_000, actions=5, death=0)
    env = rolling(world, depth=depth, hold=2, max_width=4, merge=False)
    steps = TreeView(env.rollout(21, SoftTreeMaxActor())["tree"]).simulator_steps[0]
    # Inside a stretch, one more step checks that the env has followed.
    assert steps.tolist() == [4 * depth] + [1, 4 * 2] * 10


def test_surprises_and_dead_ends_stay_within_the_budget():
    world = Stretches(0, states=20_000, actions=5, death=0.3)
    world.terminated[::2] = False
    env = rolling(world, noise=0.9, depth=16, hold=2, max_width=8, budget=1.25)
    env.base_env._output = lambda ended, output=env.base_env._output: output(ended & False)
    steps = TreeView(env.rollout(400, SoftTreeMaxActor())["tree"]).simulator_steps[0]
    assert 1.25 * 8 < steps[1:].double().mean() <= 16 + 1  # one path to the full depth is the least


def test_it_goes_back_from_a_dead_end():
    # Action 1 pays at once, and dooms the path three steps later. Action 0 is safe.
    world = World(0, states=4, actions=2, stack=1, death=0)
    world.successors[..., 0] = torch.tensor([[0, 1], [2, 2], [3, 3], [0, 0]])
    world.rewards[:], world.terminated[3] = 0, True
    world.rewards[0, 1], world.rewards[3] = 1, -100

    def deaths(budget):
        env = rolling(world, 20, depth=12, hold=1, max_width=1, behaviour=[0.8, 0.2], budget=budget, gamma=1)
        env.base_env._any_states = lambda: torch.zeros(20, dtype=torch.int64)
        return int(env.rollout(60, SoftTreeMaxActor(), break_when_any_done=False)["next", "terminated"].sum())

    assert deaths(budget=30) < deaths(budget=1) / 5


def test_a_path_that_ends_stays_a_leaf_and_can_be_the_best():
    world = corridor(length=3, actions=2)
    world.rewards[:], world.terminated[2, 0] = -1, True
    env = rolling(world, depth=8, hold=1, max_width=16, gamma=1)
    env.base_env._any_states = lambda: torch.zeros(1, dtype=torch.int64)
    assert TreeView(env.reset()["tree"]).best_path.tolist() == [[0, 0, 0] + [-1] * 5]


def test_after_a_surprise_the_old_best_path_is_tried_first():
    world = World(0, states=5000, actions=4, death=0)
    world.rewards[:] = 0
    env = rolling(world, 8, noise=1, depth=12, hold=1, max_width=1)
    data = env.reset()
    before = TreeView(data["tree"]).best_path
    after = TreeView(env.step(data.set("action", before[:, 0]))["next", "tree"])
    assert (after.simulator_steps > 8).all() and torch.equal(after.best_path[:, :-1], before[:, 1:])
