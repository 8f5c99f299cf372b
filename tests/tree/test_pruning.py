import itertools
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.tree.worlds import Counting, Net, RandomWorld, assert_same_trees, expander_for, grow, logits
from torchrl_stm import TreeView

METHODS = ["topk", "sample", "unbiased"]
WORLDS = st.builds(
    RandomWorld,
    st.integers(0, 10**6),
    states=st.sampled_from([4, 200]),
    actions=st.integers(2, 5),
    outcomes=st.integers(1, 2),
    stack=st.integers(1, 4),
    death=st.sampled_from([0.0, 0.3]),
    shades=st.sampled_from([2, 200]),
)


def parents_of_leaves(tree, actions):
    """`[B, L]`, the `Counting` state above each leaf; 0 for padding."""
    return TreeView(tree).observations() // actions


@settings(max_examples=100, deadline=None, derandomize=True)
@given(WORLDS, st.integers(2, 7), st.integers(0, 40), st.sampled_from(METHODS), st.booleans(), st.booleans())
def test_every_first_action_keeps_probability_one_within_the_width(world, depth, spare, prune, scored, merge):
    width = world.num_actions**2 * world.num_outcomes + spare
    scorer = Net(world) if scored else None
    tree = grow(world, world.roots(3), depth=depth, max_width=width, prune=prune, scorer=scorer, merge=merge)
    view = TreeView(tree)
    assert_close(view.probabilities.sum(1), torch.ones(3, world.num_actions, dtype=torch.float64))
    assert torch.equal(view.probabilities.sum(2) > 0, view.mask)
    assert view.mask.shape[1] <= width
    assert view.simulator_steps.max() <= depth * width // world.num_outcomes


@settings(max_examples=30, deadline=None, derandomize=True)
@given(WORLDS, st.sampled_from(METHODS), st.booleans())
def test_a_wide_enough_limit_changes_nothing(world, prune, scored):
    roots, network = world.roots(2), Net(world)
    width = (world.num_actions * world.num_outcomes) ** 3
    limited = grow(world, roots, depth=3, max_width=width, prune=prune, scorer=network if scored else None)
    assert_same_trees(limited, grow(world, roots, depth=3))


@pytest.mark.parametrize("prune", METHODS)
def test_merging_comes_before_pruning(prune):
    world = RandomWorld(0, states=3, stack=1)
    world.rewards.zero_()
    roots, network = world.roots(2), Net(world)
    narrow = grow(world, roots, depth=9, max_width=12, prune=prune)
    assert_close(logits(narrow, network), logits(grow(world, roots, depth=9), network))


@pytest.mark.parametrize("prune", METHODS)
def test_pruned_leaves_are_leaves_of_the_full_tree(prune):
    world = RandomWorld(4, states=200, stack=4, shades=200)
    roots = world.roots(1)
    view = TreeView(grow(world, roots, depth=5, max_width=15, prune=prune, scorer=Net(world)))
    real = {
        (
            path.first_action,
            round(path.reward, 9),
            None if path.observation is None else bytes(path.observation),
        )
        for path in world.paths(roots[0][0], roots[1][0], 5)
    }
    for leaf, action in view.probabilities[0].nonzero().tolist():
        seen = None if view.terminated[0, leaf] else bytes(view.observations()[0, leaf])
        assert (action, round(view.rewards[0, leaf].item(), 9), seen) in real


@pytest.mark.parametrize("seed", range(6))
def test_topk_keeps_each_actions_best_then_the_best_of_the_rest(seed):
    generator = torch.Generator().manual_seed(seed)
    rewards, values = torch.randn(2, 64, generator=generator, dtype=torch.float64)
    world = Counting(3, reward=lambda states: rewards[states])
    tree = grow(world, world.roots(1), depth=3, gamma=0.5, max_width=17, scorer=lambda states: values[states])

    nodes = sorted(range(9, 18), key=lambda n: -(rewards[n // 3] + 0.5 * rewards[n] + 0.25 * values[n]))
    reserved = {next(n for n in nodes if n // 3 == first) for first in (3, 4, 5)}
    expected = reserved | set([n for n in nodes if n not in reserved][:2])
    assert set(parents_of_leaves(tree, 3).flatten().tolist()) == expected


def test_sample_draws_from_the_softmax_without_replacement():
    values = torch.tensor([0, 0, 0, 0, 1.0, 0.0, -0.5, 0.7], dtype=torch.float64)
    world = Counting(2)
    options = dict(depth=3, gamma=1.0, max_width=6, prune="sample", scorer=lambda states: values[states])
    parents = parents_of_leaves(grow(world, world.roots(4000), **options), 2)

    # Three of four nodes are kept: the one left out is the last drawn, as its sibling then covers its action.
    expected = dict.fromkeys(range(4, 8), 0.0)
    for order in itertools.permutations(range(4, 8)):
        weights = values[list(order)].exp()
        expected[order[-1]] += (weights / weights.flip(0).cumsum(0).flip(0)).prod().item()
    for node, chance in expected.items():
        assert (parents != node).all(1).double().mean().item() == pytest.approx(chance, abs=0.025)


@pytest.mark.parametrize("prune", METHODS)
def test_ties_favour_no_action(prune):
    world = Counting(4)
    parents = parents_of_leaves(grow(world, world.roots(2000), depth=3, max_width=32, prune=prune), 4)
    kept = torch.stack([(parents == node).any(1) for node in range(16, 32)]).double().mean(1)
    assert_close(kept, torch.full_like(kept, 0.5), atol=0.045, rtol=0)


@pytest.mark.parametrize("scored", [False, True])
@pytest.mark.parametrize("outcomes", [1, 2])
def test_unbiased_averages_to_the_full_tree_and_topk_does_not(outcomes, scored):
    world = RandomWorld(5, states=40, outcomes=outcomes, shades=5)
    network, root, count = Net(world), world.roots(1), 1500
    roots = root[0].expand(count), root[1].expand(count, -1)
    exact = logits(grow(world, root, depth=4), network)[0]

    def errors_in_standard_errors(prune):
        scorer = network if scored else None
        tree = grow(world, roots, depth=4, max_width=12 * outcomes, prune=prune, scorer=scorer)
        samples = logits(tree, network)
        return (samples.mean(0) - exact).abs() / (samples.std(0) / count**0.5 + 1e-12)

    assert errors_in_standard_errors("unbiased").max() < 4
    assert errors_in_standard_errors("topk").max() > 10


def test_unbiased_gives_actions_with_one_subtree_one_logit_and_the_whole_width():
    world = RandomWorld(0, states=5000, death=0, shades=200)
    for table in world.successors, world.frames, world.rewards:
        table[0] = table[0, 0]
    roots = torch.zeros(1, dtype=torch.int64), world.roots(1)[1]
    tree = grow(world, roots, depth=6, max_width=18, prune="unbiased")
    assert len(logits(tree, Net(world)).unique()) == 1
    assert TreeView(tree).distinct_leaves == 18


@pytest.mark.parametrize("prune", METHODS)
def test_an_env_is_pruned_the_same_alone_and_in_a_batch(prune):
    world = RandomWorld(6, states=12, shades=9, death=0.25)
    states, observations = world.roots(6)
    options = dict(depth=5, max_width=21, prune=prune)
    together = grow(world, (states, observations), seed=10, **options)
    for env in range(6):
        alone = grow(world, (states[env, None], observations[env, None]), seed=10 + env, **options)
        assert_same_trees(together[env], alone[0])


def test_pruning_has_its_own_stream_which_can_be_saved_and_replayed():
    world = Counting(3)
    roots = world.roots(2)
    expander = expander_for(world, roots[1], depth=5, max_width=18, seed=7)
    global_stream = torch.get_rng_state()
    first = expander.expand(*roots)
    assert torch.equal(torch.get_rng_state(), global_stream)
    assert not torch.equal(first["frames"][0], first["frames"][1])
    assert_same_trees(expander.expand(*roots, redraw=False), first)

    copied = pickle.loads(pickle.dumps(expander))
    loaded = expander_for(world, roots[1], depth=5, max_width=18)
    loaded.load_state_dict(expander.state_dict())
    second = expander.expand(*roots)
    assert not torch.equal(first["frames"], second["frames"])
    assert_same_trees(copied.expand(*roots), second)
    assert_same_trees(loaded.expand(*roots), second)
    expander.seed(7)
    assert_same_trees(expander.expand(*roots), first)


def test_the_scorer_sees_distinct_observations_only_when_pruning_and_without_gradients():
    world = RandomWorld(7, states=200, shades=2, stack=1)
    scorer = Net(world)
    scorer.register_forward_hook(lambda module, inputs, output: None if not output.requires_grad else 1 / 0)
    grow(world, world.roots(1), depth=3, max_width=27, scorer=scorer)
    assert not scorer.inputs
    grow(world, world.roots(1), depth=6, max_width=27, scorer=scorer)
    assert scorer.inputs and all(len(rows.unique(dim=0)) == len(rows) for rows in scorer.inputs)


def test_a_scorer_gets_its_observations_on_its_own_device():
    class Elsewhere(torch.nn.Linear):
        def forward(self, states):
            devices.append(states.device.type)
            return torch.zeros(len(states))

    world, devices = Counting(2), []
    grow(world, world.roots(1), depth=3, max_width=4, scorer=Elsewhere(1, 1, device="meta"))
    assert devices == ["meta"]
