import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.tree.worlds import Net, RandomWorld, assert_same_trees, expander_for, grow
from torchrl_stm import TreeView


def expectimax(world, critic, state, observation, action, level, depth, hold):
    total = 0.0
    for chance, child, seen, reward, ended in world.outcomes(state, observation, action):
        if ended or not chance:
            rest = 0.0
        elif level + 1 == depth:
            rest = critic(seen).item()
        else:
            choices = [action] if (level + 1) % hold else range(world.num_actions)
            rest = max(expectimax(world, critic, child, seen, a, level + 1, depth, hold) for a in choices)
        total += chance * (reward + 0.9 * rest)
    return total


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(1, 1), (3, 1), (3, 3), (4, 2), (4, 3)]),
    actions=st.integers(1, 3),
    outcomes=st.integers(1, 2),
    death=st.sampled_from([0.0, 0.2, 1.0]),
    merge=st.booleans(),
)
def test_they_equal_expectimax(seed, shape, actions, outcomes, death, merge):
    world = RandomWorld(seed, actions=actions, outcomes=outcomes, death=death)
    roots, critic = world.roots(2, seed), Net(world)
    tree = grow(world, roots, depth=shape[0], hold=shape[1], gamma=0.9, merge=merge)
    expected = [
        [expectimax(world, critic, int(state), seen, action, 0, *shape) for action in range(actions)]
        for state, seen in zip(*roots, strict=True)
    ]
    assert_close(TreeView(tree).action_values(critic), torch.tensor(expected, dtype=torch.float64))


@pytest.mark.parametrize("prune", ["topk", "sample", "unbiased"])
def test_pruning_loses_no_probability(prune):
    world = RandomWorld(1, states=300, outcomes=2, death=0, shades=200)
    world.rewards.fill_(1)
    tree = grow(world, world.roots(4), depth=5, gamma=0.5, max_width=20, prune=prune)
    values = TreeView(tree).action_values(lambda seen: torch.full((len(seen),), 2.0))
    assert_close(values, torch.full((4, 3), 2.0, dtype=torch.float64))


@pytest.mark.parametrize(("outcomes", "depth"), [(1, 2), (2, 1), (2, 2)])
def test_a_tree_without_leaves_has_no_values(outcomes, depth):
    world = RandomWorld(0, outcomes=outcomes)
    roots = world.roots(2)
    trees = expander_for(world, roots[1], depth=depth).expand(*roots, active=torch.tensor([True, False]))
    assert TreeView(trees).action_values(Net(world)).isfinite().tolist() == [[True] * 3, [False] * 3]
    assert TreeView(trees[1]).action_values(Net(world)).tolist() == [-torch.inf] * 3


def test_tensors_record_the_same_edges_as_arrays(as_on_a_gpu):
    world = RandomWorld(2, states=30, outcomes=2)
    on_host = grow(world, world.roots(3), depth=4, max_width=30)
    as_on_a_gpu()
    assert on_host["chances"].any()
    assert_same_trees(on_host, grow(world, world.roots(3), depth=4, max_width=30))


def test_a_critic_with_several_outputs_is_refused():
    world = RandomWorld(0)
    with pytest.raises(ValueError, match="one value for each observation"):
        TreeView(grow(world, world.roots(1), depth=1)).action_values(Net(world, 3))
