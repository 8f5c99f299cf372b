import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.tree.brute_force import gradients
from tests.tree.worlds import Net, RandomWorld, assert_same_trees, expander_for, logits
from torchrl_stm import TreeView
from torchrl_stm.tree.entry.layout import EnvForm

GAMMA, BETA = 0.9, 1.7


class MaskedWorld(RandomWorld):
    """Each state bars about half of the actions, and never all."""

    def __init__(self, seed, **options):
        super().__init__(seed, **options)
        draws = torch.rand(self.num_states, self.num_actions, generator=torch.Generator().manual_seed(seed))
        self.legal = (draws > 0.5) | (draws == draws.amax(1, keepdim=True))

    def step(self, states, actions):
        assert self.legal[states, actions].all(), "an illegal action was simulated"
        outcomes = super().step(states, actions)
        return outcomes._replace(masks=self.legal[outcomes.states])


def grow(world, roots, active=None, **options):
    expander = expander_for(world, roots[1], form=EnvForm(masked=True), gamma=GAMMA, **options)
    return expander.expand(*roots, masks=world.legal[roots[0]], active=active)


def choices(world, state, held, level, hold):
    """The actions that a path may take after `held`, and whether it chooses among them."""
    if level % hold and world.legal[state, held]:
        return [held], False
    return world.legal[state].nonzero()[:, 0].tolist(), True


def scored_paths(world, network, behaviour, state, seen, action, level, depth, hold):
    """The probability of each path that goes on with `action`, and its scores, one a legal action."""
    for chance, child, after, reward, ended in world.outcomes(state, seen, action):
        gained = torch.tensor([reward * GAMMA ** (level - depth)], dtype=torch.float64)
        if not chance:
            continue
        if ended or level + 1 == depth:
            theta = 0 if ended else network(after).expand(world.num_actions)[world.legal[child]]
            yield chance, gained + theta
            continue
        actions, _ = choices(world, child, action, level + 1, hold)
        weights = behaviour(after)[actions]
        for following, weight in zip(actions, (weights / weights.sum()).tolist(), strict=True):
            below = scored_paths(world, network, behaviour, child, after, following, level + 1, depth, hold)
            yield from ((chance * weight * share, gained + scores) for share, scores in below)


def expectimax(world, critic, state, seen, action, level, depth, hold):
    total = 0.0
    for chance, child, after, reward, ended in world.outcomes(state, seen, action):
        rest = 0.0 if ended else critic(after).item()
        if not ended and level + 1 < depth:
            actions, _ = choices(world, child, action, level + 1, hold)
            rest = max(expectimax(world, critic, child, after, a, level + 1, depth, hold) for a in actions)
        total += chance * (reward + GAMMA * rest)
    return total


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(1, 1), (2, 1), (3, 1), (3, 3), (4, 2), (4, 3), (4, 4)]),
    outcomes=st.integers(1, 2),
    stack=st.integers(1, 3),
    death=st.sampled_from([0.0, 0.2]),
    variant=st.sampled_from(["cumulative", "exponentiated"]),
    outputs=st.sampled_from([1, 3]),
    merge=st.booleans(),
    behaviour=st.sampled_from(["uniform", "fixed", "module"]),
)
def test_logits_gradients_and_values_equal_brute_force(
    seed, shape, outcomes, stack, death, variant, outputs, merge, behaviour
):
    world = MaskedWorld(seed, outcomes=outcomes, stack=stack, death=death)
    network, policy, critic = Net(world, outputs), Net(world, 3, seed=1), Net(world, seed=2)
    fixed = torch.tensor([0.2, 0.1, 0.7], dtype=torch.float64)
    ours, theirs = {
        "uniform": (None, lambda _: fixed * 0 + 1),
        "fixed": (fixed, lambda _: fixed),
        "module": (policy, lambda seen: policy(seen).softmax(0)),
    }[behaviour]
    roots = world.roots(2, seed)
    tree = grow(world, roots, depth=shape[0], hold=shape[1], merge=merge, behaviour=ours)
    legal, expected, values = world.legal[roots[0]], [], []
    for row, action in legal.nonzero().tolist():
        start = int(roots[0][row]), roots[1][row], action, 0, *shape
        paths = scored_paths(world, network, theirs, *start)
        if variant == "cumulative":
            expected.append(sum(chance * BETA * scores.mean() for chance, scores in paths))
        else:
            expected.append(sum(chance * (BETA * scores).exp().mean() for chance, scores in paths).log())
        values.append(expectimax(world, critic, *start))

    actual, expected = logits(tree, network, variant=variant, beta=BETA), torch.stack(expected)
    assert torch.equal(actual.softmax(-1) > 0, legal)
    assert_close(actual[legal], expected)
    assert_close(gradients(actual[legal], network.parameters()), gradients(expected, network.parameters()))
    action_values = TreeView(tree).action_values(critic)
    assert_close(action_values[legal], torch.tensor(values, dtype=torch.float64))
    assert (action_values[~legal] == -torch.inf).all()


@pytest.mark.parametrize("hold", [1, 3])
@pytest.mark.parametrize("prune", ["topk", "sample", "unbiased"])
def test_pruning_keeps_each_legal_action_on_any_device(prune, hold, as_on_a_gpu):
    world = MaskedWorld(4, states=400, actions=4, outcomes=2, stack=3, death=0, shades=200)
    roots = world.roots(6)
    options = dict(depth=6, hold=hold, prune=prune, scorer=Net(world, 4), behaviour=Net(world, 4, seed=1))
    tree = grow(world, roots, max_width=32, **options)
    view, full = TreeView(tree), TreeView(grow(world, roots, max_width=None, **options))
    assert (view.paths < full.paths).sum() >= 5 and not world.legal[roots[0]].all()
    assert_close(view.probabilities.sum(1), world.legal[roots[0]].double())
    for kept, every, count in zip(view.observations(), full.observations(), view.mask.sum(1), strict=True):
        assert (kept[:count, None] == every).all(-1).any(-1).all()
    as_on_a_gpu()
    on_device = grow(world, roots, max_width=32, **options)
    assert_close(on_device.pop("probabilities"), tree.pop("probabilities"))
    assert_same_trees(on_device, tree)


def test_a_held_tree_is_sized_by_its_hold():
    world = MaskedWorld(0, states=400, actions=4, death=0, shades=200)
    roots = world.roots(5)
    trees = [
        grow(world, roots, depth=depth, hold=hold, max_width=1024)
        for depth, hold in [(8, 8), (40, 40), (8, 4), (8, 1)]
    ]
    assert [tree["rewards"].shape[1] for tree in trees] == [4**2, 4**2, 4**3, 1024]
    # Actions often become illegal here, so the trees outgrow that room and are pruned to it.
    held, whole = TreeView(trees[0]), TreeView(grow(world, roots, depth=8, hold=8))
    assert (held.paths < whole.paths).any()
    assert_close(held.probabilities.sum(1), world.legal[roots[0]].double())
    for kept, every, count in zip(held.observations(), whole.observations(), held.mask.sum(1), strict=True):
        assert (kept[:count, None] == every).all(-1).any(-1).all()


def test_a_level_is_not_pruned_while_its_legal_children_fit():
    world = MaskedWorld(0, states=400, death=0, shades=200)
    roots = world.roots(1)
    full = TreeView(grow(world, roots, depth=6, merge=False))
    assert 9 <= full.paths < 3**5
    assert TreeView(grow(world, roots, depth=6, merge=False, max_width=int(full.paths))).paths == full.paths


@pytest.mark.parametrize("depth", [0, 2])
def test_the_floor_and_the_mix_count_legal_actions_only(depth):
    world = MaskedWorld(1, actions=4)
    roots, network = world.roots(5), Net(world, 4)
    tree, legal = grow(world, roots, depth=depth), world.legal[roots[0]]
    mixed = 0.7 * logits(tree, network) + 0.3 * network(roots[1])
    expected = 0.9 * mixed.where(legal, -torch.inf).softmax(-1) + 0.1 * legal / legal.sum(-1, True).double()
    actual = logits(tree, network, root_mix=0.3, probability_floor=0.1).softmax(-1)
    assert_close(actual, expected)
    assert (actual[~legal] == 0).all() and not legal.all()
    assert all(part.isfinite().all() for part in gradients(actual, network.parameters()))


@pytest.mark.parametrize("depth", [0, 1, 2])
def test_a_root_with_no_legal_action_is_an_error_unless_it_has_terminated(depth):
    world = MaskedWorld(0, death=1)
    roots = torch.tensor([0, 1]), world.roots(2)[1]
    world.legal[1] = False
    with pytest.raises(ValueError, match="no legal action"):
        grow(world, roots, depth=depth)
    tree = grow(world, roots, depth=depth, active=torch.tensor([True, False]))
    assert logits(tree, Net(world, 3))[1].tolist() == [0, 0, 0]


@pytest.mark.parametrize("depth", [1, 2])
def test_so_is_a_live_node_or_leaf(depth):
    world = MaskedWorld(0, death=0)
    world.successors[0], world.legal[1] = 1, False
    with pytest.raises(ValueError, match="no legal action"):
        grow(world, (torch.tensor([0]), world.roots(1)[1]), depth=depth)


def test_a_behaviour_that_avoids_every_legal_action_is_an_error():
    world = MaskedWorld(0, death=0)
    world.legal[:] = torch.tensor([True, True, False])
    with pytest.raises(ValueError, match="probability 0 to all legal actions"):
        grow(world, world.roots(1), depth=2, behaviour=[0, 0, 1])
