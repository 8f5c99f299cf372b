"""Held actions. `test_expansion.py` and `test_on_atari.py` compare them with brute force too."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close
from torchrl.envs import GymEnv, SerialEnv, TransformedEnv

from tests.models.envs import Walk
from tests.tree.brute_force import enumerate_paths, gradients, logits_of
from tests.tree.worlds import Counting, Net, RandomWorld, assert_same_trees, expander_for, grow, logits
from torchrl_stm import AtariEnv, TabularEnv, TreeExpansionTransform, TreeView

METHODS = ["topk", "sample", "unbiased"]


@pytest.mark.parametrize("variant", ["cumulative", "exponentiated"])
@pytest.mark.parametrize(("depth", "hold"), [(4, 2), (5, 3), (3, 3)])
def test_a_tabular_mdp_equals_brute_force(depth, hold, variant):
    transitions = torch.rand(3, 2, 3, dtype=torch.float64).mul(3).softmax(-1)
    rewards = torch.randn(3, 2, dtype=torch.float64)
    transform = TreeExpansionTransform(depth, hold=hold, gamma=0.9, max_width=None)
    root = TransformedEnv(TabularEnv(transitions, rewards), transform).reset()

    def successors(state, _, action):
        for after, chance in enumerate(transitions[state, action].tolist()):
            yield chance, after, torch.tensor(after), rewards[state, action].item(), False

    paths = enumerate_paths(
        successors, int(root["observation"]), root["observation"], 2, depth, 0.9, hold=hold
    )
    network = torch.nn.Embedding(3, 1, dtype=torch.float64)
    actual = logits(root["tree"], network, variant=variant, beta=1.3)
    expected = logits_of(paths, network, depth, 0.9, variant, 1.3)
    assert_close(*([each, *gradients(each, network.parameters())] for each in (actual, expected)))


def cartpole():
    return GymEnv("CartPole-v1", categorical_action_encoding=True)


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (cartpole, "observation"),
        (lambda: SerialEnv(2, cartpole), "observation"),
        (Walk, "observation"),
        (lambda: AtariEnv("Breakout", num_envs=2), "pixels"),
        (
            lambda: GymEnv(
                "ALE/Pong-v5", obs_type="ram", repeat_action_probability=0.0, categorical_action_encoding=True
            ),
            "observation",
        ),
    ],
    ids=["copied", "serial", "stateless", "atari", "ale-py"],
)
def test_a_held_leaf_is_where_the_env_goes_when_the_action_is_held(make, key):
    env = TransformedEnv(make(), TreeExpansionTransform(5, hold=5, gamma=0.9, observation_key=key))
    env.set_seed(0)
    step = env.reset()
    tree, total = TreeView(step["tree"].clone()), 0
    for turn in range(5):
        taken, step = env.step_and_maybe_reset(step.set("action", env.action_spec.zero() + 1))
        assert not taken["next", "done"].any()
        total = total + 0.9**turn * taken["next", "reward"].squeeze(-1)
    reached = tree.probabilities[..., 1] == 1
    assert_close(tree.observations()[reached].view_as(step[key]), step[key])
    assert_close(tree.rewards[reached].view_as(total), total)


def test_the_played_path_is_not_simulated_again():
    world = Counting(3)
    states, _ = world.roots(1)
    expander, steps = expander_for(world, states, depth=7, hold=7), []
    for action in (2, 0, 0, 1):
        steps.append(int(TreeView(expander.expand(states, states)).simulator_steps))
        states = states * 3 + action
    assert steps == [3 * 7] + [2 * 7 + 1] * 3


def test_the_stored_size_follows_the_leaves():
    world = RandomWorld(0, stack=4)
    sizes = [grow(world, world.roots(1), depth=depth, hold=depth).bytes() for depth in (4, 40)]
    assert sizes[0] == sizes[1]


def test_the_behaviour_is_asked_only_where_a_path_chooses():
    world, asked = Counting(2), []

    def behaviour(states):
        asked.extend(states.tolist())
        return torch.zeros(len(states), 2)

    grow(world, world.roots(1), depth=5, hold=3, behaviour=behaviour)
    assert asked == [0b1000, 0b1111]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 7), st.integers(2, 4), st.sampled_from(METHODS)
)
def test_pruned_leaves_are_real_and_keep_every_first_action(seed, outcomes, depth, hold, prune):
    world = RandomWorld(seed, states=200, actions=2, outcomes=outcomes, stack=3, shades=200)
    roots, width = world.roots(1), (4 if depth > hold else 2) * outcomes + seed % 3
    view = TreeView(
        grow(world, roots, depth=depth, hold=hold, max_width=width, prune=prune, scorer=Net(world))
    )
    assert_close(view.probabilities.sum(1), torch.ones(1, 2, dtype=torch.float64))
    assert view.mask.shape[1] <= width
    paths = world.paths(roots[0][0], roots[1][0], depth, hold=hold)
    for leaf, action in view.probabilities[0].nonzero().tolist():
        seen = None if view.terminated[0, leaf] else view.observations()[0, leaf].tolist()
        assert any(
            (path.first_action, path.reward) == (action, pytest.approx(view.rewards[0, leaf].item()))
            and seen == (None if path.observation is None else path.observation.tolist())
            for path in paths
        )


def test_unbiased_pruning_inside_a_stretch_keeps_the_expected_logits():
    world = RandomWorld(3, states=50, actions=2, outcomes=2, shades=200)
    states, observations = world.roots(1)
    network, copies = Net(world), 2000
    full = logits(grow(world, (states, observations), depth=5, hold=3), network)[0]
    roots = states.repeat(copies), observations.repeat(copies, 1)
    pruned = logits(grow(world, roots, depth=5, hold=3, max_width=8, prune="unbiased"), network)
    assert (pruned.std(0) > 0.01).all()
    assert ((pruned.mean(0) - full).abs() < 4 * pruned.std(0) / copies**0.5).all()


def test_tensors_give_the_same_trees_as_arrays(as_on_a_gpu):
    world = RandomWorld(5, states=40, outcomes=2)
    options = dict(depth=5, hold=2, max_width=20, behaviour=Net(world, 3))
    on_host = grow(world, world.roots(3), **options)
    as_on_a_gpu()
    assert_same_trees(on_host, grow(world, world.roots(3), **options))


def test_bad_holds_and_widths_are_refused():
    with pytest.raises(ValueError, match="hold must be at least 1"):
        TreeExpansionTransform(4, hold=0)
    with pytest.raises(TypeError, match="hold must be an integer"):
        TreeExpansionTransform(4, hold=2.0)
    world = Counting(5)
    assert TreeView(grow(world, world.roots(1), depth=4, hold=4, max_width=5)).paths == 5
    with pytest.raises(ValueError, match="smallest width that works is 25"):
        grow(world, world.roots(1), depth=5, hold=4, max_width=5)
