import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensordict import TensorDict
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.tree.brute_force import gradients, logits_of
from tests.tree.worlds import (
    FRAME,
    Counting,
    Net,
    RandomWorld,
    assert_same_trees,
    expander_for,
    grow,
    logits,
)
from torchrl_stm import ForwardModel, Outcomes, TreeView


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(1, 1), (2, 1), (3, 1), (4, 1), (2, 5), (4, 2), (5, 2), (5, 3), (6, 6)]),
    actions=st.integers(1, 3),
    outcomes=st.integers(1, 2),
    stack=st.integers(1, 4),
    death=st.sampled_from([0.0, 0.2, 1.0]),
    variant=st.sampled_from(["cumulative", "exponentiated"]),
    per_action=st.booleans(),
    merge=st.booleans(),
    behaviour=st.sampled_from(["uniform", "fixed", "module"]),
)
def test_logits_and_gradients_equal_brute_force(
    seed, shape, actions, outcomes, stack, death, variant, per_action, merge, behaviour
):
    depth, hold = shape
    world = RandomWorld(seed, actions=actions, outcomes=outcomes, stack=stack, death=death)
    network, policy = Net(world, actions if per_action else 1), Net(world, actions, seed=1)
    fixed = {1: [1.0], 2: [0.25, 0.75], 3: [0.3, 0.0, 0.7]}[actions]
    ours, theirs = {
        "uniform": (None, None),
        "fixed": (fixed, lambda _: fixed),
        "module": (policy, lambda seen: policy(seen).softmax(0).tolist()),
    }[behaviour]
    roots = world.roots(2, seed)
    tree = grow(world, roots, depth=depth, hold=hold, gamma=0.9, merge=merge, behaviour=ours)
    paths = [world.paths(*root, depth, 0.9, theirs, hold) for root in zip(*roots, strict=True)]

    actual = logits(tree, network, variant=variant, beta=1.7)
    expected = torch.stack([logits_of(each, network, depth, 0.9, variant, 1.7) for each in paths])
    assert_close(actual, expected)
    assert_close(gradients(actual, network.parameters()), gradients(expected, network.parameters()))
    assert TreeView(tree).paths.tolist() == [len(each) for each in paths]


@pytest.mark.parametrize("seed", range(5))
def test_equal_states_are_stepped_once_and_equal_leaves_scored_once(seed):
    world = RandomWorld(seed)
    roots = world.roots(3, seed)
    tree = grow(world, roots, depth=4)
    view, network = TreeView(tree), Net(world)
    assert len(set(world.stepped)) == len(world.stepped) == view.simulator_steps.sum()

    logits(tree, network)
    given_rows = torch.cat(network.inputs).split(view.distinct_leaves.tolist())
    for rows, *root in zip(given_rows, *roots, strict=True):
        seen = [path.observation for path in world.paths(*root, 4) if path.observation is not None]
        assert sorted(map(tuple, rows.tolist())) == sorted({tuple(each.tolist()) for each in seen})


def test_without_merging_every_node_is_stepped_and_every_leaf_scored():
    world = RandomWorld(0, death=0)
    view = TreeView(grow(world, world.roots(1), depth=3, merge=False))
    assert (len(world.stepped), view.simulator_steps, view.distinct_leaves) == (3 + 9 + 27, 39, 27)


def test_terminated_states_are_not_stepped():
    world = RandomWorld(0, death=1)
    view = TreeView(grow(world, world.roots(1), depth=3))
    assert len(world.stepped) == 3
    assert view.terminated.all() and view.distinct_leaves == 0


def test_the_next_tree_steps_only_its_last_level():
    world = Counting(3)
    states, _ = world.roots(1)
    expander = expander_for(world, states, depth=4)
    steps = []
    for action in (2, 0, 1, 1, 2, 0):
        steps.append(int(TreeView(expander.expand(states, states)).simulator_steps))
        states = states * 3 + action
    assert steps == [3 + 9 + 27 + 81] + [81] * 5
    again = expander_for(world, states, depth=4, reuse=False)
    assert [int(TreeView(again.expand(states, states)).simulator_steps) for _ in range(2)] == [120, 120]


def test_the_table_stops_growing():
    world = Counting(2)
    states, _ = world.roots(2)
    expander = expander_for(world, states, depth=5)
    sizes = []
    for step in range(40):
        expander.expand(states, states)
        states = states * 2 + torch.tensor([0, step % 2])
        sizes.append(len(expander._table.rows.frames))
    assert sizes[-1] == sizes[10]


@pytest.mark.parametrize(("depth", "hold"), [(5, 1), (8, 2)])
@pytest.mark.parametrize("prune", ["topk", "sample", "unbiased"])
def test_a_tree_is_the_same_with_a_warm_table_across_jumps_and_partial_resets(prune, depth, hold):
    world = RandomWorld(1, states=300, stack=3, shades=4)
    states, observations = world.roots(3)
    options = dict(depth=depth, hold=hold, max_width=21, prune=prune, scorer=Net(world))
    warm, cold = (expander_for(world, observations, **options) for _ in range(2))
    generator = torch.Generator().manual_seed(0)
    steps = torch.zeros(2)
    for step in range(30):
        active = None
        if step % 4 == 3:
            active = torch.tensor([True, False, step % 8 == 3])
            states = torch.where(active, world.roots(3, step)[0], states)
        else:
            outcome = world.step(states, torch.randint(3, (3,), generator=generator))
            states, observations = outcome.states, torch.cat([observations[:, FRAME:], outcome.frames], 1)
        cold.forget()
        trees = [expander.expand(states, observations, active=active) for expander in (warm, cold)]
        assert_same_trees(*trees)
        steps += torch.stack([TreeView(tree).simulator_steps.sum() for tree in trees])
    assert steps[0] < 0.8 * steps[1]


@pytest.mark.parametrize("depth", [0, 3])
def test_a_partial_reset_expands_only_its_envs(depth):
    world = RandomWorld(2, states=50)
    roots = world.roots(3)
    expander = expander_for(world, roots[1], depth=depth)
    partial = expander.expand(*roots, active=torch.tensor([False, True, False]))
    view = TreeView(partial)
    assert not view.mask[[0, 2]].any() and not view.simulator_steps[[0, 2]].any()
    assert_same_trees(partial[1], expander.expand(*roots)[1])
    assert not TreeView(expander.expand(*roots, active=torch.zeros(3, dtype=torch.bool))).paths.any()


class Drift(ForwardModel):
    """Tensordict states with no merge key, and RGB frames stacked along the last dimension."""

    num_actions, stack_size, stack_dim = 2, 3, -1

    def capture(self, env, tensordict):
        raise AssertionError("This world has no env.")

    def step(self, states, actions):
        states["x"].mul_(2).add_(actions)
        frames = states["x"].view(-1, 1, 1) + torch.tensor([[0.0, 0.25], [0.5, 0.75]])
        return Outcomes(states, frames, actions.float(), torch.zeros_like(actions).bool())


def test_tensordict_states_and_another_stack_dimension():
    root = torch.arange(12.0).view(1, 2, 6)
    view = TreeView(grow(Drift(), (TensorDict(x=torch.ones(1), batch_size=[1]), root), depth=2, gamma=0.5))
    frame = torch.tensor([[0.0, 0.25], [0.5, 0.75]])
    expected = [torch.cat([root[0, :, 4:], frame + x // 2, frame + x], 1) for x in range(4, 8)]
    assert_close(view.observations()[0], torch.stack(expected))
    assert_close(view.root_observation(), root)
    assert view.rewards.tolist() == [[0, 0.5, 1, 1.5]]


class Coin(Counting):
    """Samples its next state. Arriving in state 1 from state 1 pays."""

    reusable = False

    def step(self, states, actions):
        heads = torch.randint(2, states.shape)
        return Outcomes(heads, heads, (states * heads).double(), torch.zeros_like(states).bool())


def test_a_sampled_step_is_not_used_twice_on_a_path():
    torch.manual_seed(0)
    world = Coin(1)
    roots = world.roots(1)
    expander = expander_for(world, roots[1], depth=2, gamma=1.0)
    mean = sum(float(TreeView(expander.expand(*roots)).rewards) for _ in range(600)) / 600
    assert mean == pytest.approx(0.75, abs=0.1)  # Replaying the first toss would give 1.


def test_a_tree_made_in_inference_mode_does_not_block_the_next():
    world = RandomWorld(0, states=100)
    expander = expander_for(world, world.roots(2)[1], depth=3)
    with torch.inference_mode():
        expander.expand(*world.roots(2, seed=1))
    assert_same_trees(expander.expand(*world.roots(2)), grow(world, world.roots(2), depth=3))


class Calls(TorchDispatchMode):
    """Counts the operations, and those among them for which a GPU's host would wait."""

    WAITING = (
        "_local_scalar_dense",
        "nonzero.",
        "masked_select",
        "unique",
        "repeat_interleave.Tensor",
        "equal",
    )

    def __init__(self):
        super().__init__()
        self.operations = self.waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.operations += 1
        by_mask = str(func).startswith(("aten.index.", "aten.index_put")) and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        self.waits += by_mask or any(name in str(func) for name in self.WAITING)
        return func(*args, **(kwargs or {}))


class Lists(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.waits = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.waits += func is torch.Tensor.tolist
        return func(*args, **(kwargs or {}))


class Quiet(RandomWorld):
    def step(self, states, actions):
        tables = self.successors, self.frames, self.rewards, self.terminated, self.probabilities
        return Outcomes(*(table[states, actions].flatten(0, 1) for table in tables))


@pytest.mark.parametrize("prune", ["topk", "sample", "unbiased"])
def test_a_device_is_waited_for_once_a_level_and_gives_the_same_tree(prune, as_on_a_gpu):
    world = Quiet(3, states=500, shades=9)
    roots = world.roots(4)
    options = dict(depth=6, max_width=30, prune=prune, scorer=Net(world), behaviour=Net(world, 3))
    expected = grow(world, roots, **options)
    expander = expander_for(world, roots[1], **options)
    as_on_a_gpu()
    with Lists() as lists, Calls() as calls:
        actual = expander.expand(*roots)
    assert calls.waits + lists.waits == 7  # The root and six levels below it.
    assert_same_trees(actual, expected)


@pytest.mark.parametrize("seed", range(24))
def test_tensors_give_the_trees_and_logits_that_numpy_gives(seed, as_on_a_gpu):
    world = RandomWorld(seed, states=30, outcomes=1 + seed % 2, stack=1 + seed % 3, death=0.3, shades=4)
    world.reward_dtype = torch.float32 if seed % 4 < 2 else torch.float64
    network = Net(world)
    options = dict(
        depth=seed % 6,
        max_width=20,
        prune=("topk", "sample", "unbiased")[seed // 8],
        behaviour=(None, [0.5, 0, 0.5])[seed % 5 == 0],
        merge=seed % 7 > 0,
    )

    def three_steps():
        expander = expander_for(world, world.roots(3)[1], **options)
        masks = None, torch.tensor([False, True, True]), None
        trees = [expander.expand(*world.roots(3, step), active=mask) for step, mask in enumerate(masks)]
        trees = torch.stack(trees)
        return trees, TreeView(trees).evaluate(network)

    expected = three_steps()
    as_on_a_gpu()
    actual = three_steps()
    assert_same_trees(actual[0], expected[0])
    assert torch.equal(actual[1], expected[1])


def test_the_number_of_operations_does_not_grow_with_envs_or_width(as_on_a_gpu):
    as_on_a_gpu()

    def operations(num_envs, max_width):
        world = Counting(3)
        states = torch.arange(num_envs) + 100
        expander = expander_for(world, states, depth=6, max_width=max_width)
        with Calls() as calls:
            expander.expand(states, states)
        return calls.operations

    assert operations(64, 240) < 1.2 * operations(1, 90)
