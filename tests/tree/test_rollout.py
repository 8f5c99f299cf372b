"""`ForwardModel.rollout`: its default, and trees over a model that has its own."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensordict import TensorDict
from torch.testing import assert_close

from tests.tree.brute_force import logits_of
from tests.tree.worlds import Counting, Net, RandomWorld, assert_same_trees, expander_for, grow, logits
from torchrl_stm import Outcomes, Rollout, TreeView


class OwnRollout(RandomWorld):
    """Never calls `step`. It runs on past a termination, and gives NaN there."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.calls = []

    def step(self, states, actions):
        raise AssertionError("A tree simulates by rollout alone.")

    def rollout(self, states, actions, frames_from):
        self.calls.append((actions.shape[1], frames_from))
        frames, rewards, ends, over = [], [], [], torch.zeros(len(states), dtype=torch.bool)
        for taken in actions.T:
            at = states, taken, 0
            frames.append(self.frames[at])
            rewards.append(self.rewards[at].masked_fill(over, torch.nan))
            ends.append(self.terminated[at])
            states, over = self.successors[at], over | self.terminated[at]
        frames = torch.stack(frames, 1)[:, frames_from:].flatten(0, 1)
        rewards, ends = (torch.stack(part, 1).flatten() for part in (rewards, ends))
        return Rollout(states, frames if len(frames) else None, rewards, ends)


class NoKeys(RandomWorld):
    def merge_key(self, states):
        return None


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(1, 1), (3, 1), (2, 5), (4, 2), (5, 2), (7, 3), (6, 6)]),
    kind=st.sampled_from([OwnRollout, NoKeys]),
    stack=st.integers(1, 4),
    death=st.sampled_from([0.0, 0.2, 1.0]),
    merge=st.booleans(),
    asks=st.booleans(),
)
def test_whole_stretches_equal_brute_force_from_tree_to_tree(seed, shape, kind, stack, death, merge, asks):
    (depth, hold), world = shape, kind(seed, stack=stack, death=death, shades=9)
    network, policy = Net(world), Net(world, 3, seed=1)
    options = dict(depth=depth, hold=hold, gamma=0.9, merge=merge, behaviour=policy if asks else None)
    expander = expander_for(world, world.roots(2)[1], **options)
    for turn in range(3):  # Later trees find stretches of the earlier ones in the table.
        roots = world.roots(2, seed + turn)
        tree = expander.expand(*roots)
        behaviour = (lambda seen: policy(seen).softmax(0).tolist()) if asks else None
        paths = [world.paths(*root, depth, 0.9, behaviour, hold) for root in zip(*roots, strict=True)]
        expected = torch.stack([logits_of(each, network, depth, 0.9, "exponentiated", 1.7) for each in paths])
        assert_close(logits(tree, network, variant="exponentiated", beta=1.7), expected)
        assert TreeView(tree).paths.tolist() == [len(each) for each in paths]


@pytest.mark.parametrize("prune", ["topk", "sample", "unbiased"])
@pytest.mark.parametrize("with_tensors", [False, True])
def test_a_pruned_tree_is_the_same_by_stretches_as_by_steps(prune, with_tensors, as_on_a_gpu):
    worlds = [
        kind(2, states=300, actions=4, stack=3, death=0.03, shades=9) for kind in (RandomWorld, OwnRollout)
    ]
    options = dict(depth=11, hold=3, max_width=20, prune=prune, scorer=Net(worlds[0]))
    expected = grow(worlds[0], worlds[0].roots(3), **options)
    if with_tensors:
        as_on_a_gpu()
    assert_same_trees(grow(worlds[1], worlds[1].roots(3), **options), expected)
    assert (TreeView(expected).paths < 4**4).all()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (dict(depth=12, hold=12), [(12, 9)]),
        (dict(depth=10, hold=4), [(4, 4), (4, 3), (2, 0)]),
        (dict(depth=4), [(1, 1), (1, 0), (1, 0), (1, 0)]),
        (dict(depth=8, hold=4, behaviour=lambda seen: torch.zeros(len(seen), 3)), [(4, 1), (4, 1)]),
    ],
)
def test_a_stretch_is_one_call_that_asks_only_for_the_frames_that_a_network_sees(options, expected):
    world = OwnRollout(0, states=10_000, stack=3, death=0)
    grow(world, world.roots(2), **options)
    assert world.calls == expected


def test_a_stretch_that_is_known_is_not_simulated_again():
    world = OwnRollout(0, states=10_000, death=0)
    expander = expander_for(world, world.roots(1)[1], depth=6, hold=3)
    steps = [int(TreeView(expander.expand(*world.roots(1))).simulator_steps) for _ in range(2)]
    assert steps == [3 * 3 + 9 * 3, 0]


@pytest.mark.parametrize("seed", range(3))
def test_the_default_takes_each_path_up_to_its_termination_and_the_tree_counts_that(seed):
    world = NoKeys(seed, states=50, death=0.3)
    view = TreeView(grow(world, world.roots(2, seed), depth=8, hold=4))
    assert 6 < view.simulator_steps.sum() == len(world.stepped) < 2 * (3 + 9) * 4


class Doubling(Counting):
    """Tensordicts, written in place. A state ends from 20 on."""

    def step(self, states, actions):
        assert (states["x"] < 20).all(), "a terminal state was stepped"
        reached = states["x"].mul_(2).add_(actions)
        return Outcomes(states, states, reached / 2, reached >= 20, masks=reached[:, None] % 3 == 0)


def test_the_default_lays_its_steps_out_a_path_at_a_time():
    states = TensorDict(x=torch.tensor([1, 5]), batch_size=[2])
    rollout = Doubling(2).rollout(states, torch.tensor([[0, 1, 1], [1, 0, 1]]), frames_from=1)
    assert rollout.states["x"].tolist() == [11, 22]
    assert rollout.frames["x"].tolist() == [5, 11, 22, 0]
    assert rollout.rewards.tolist() == [1, 2.5, 5.5, 5.5, 11, 0]
    assert rollout.terminated.tolist() == [False, False, False, False, True, False]
    assert rollout.masks.tolist() == [[False], [False]]


def test_the_default_takes_rewards_whose_dtype_changes_from_step_to_step():
    class Listed(Counting):
        def step(self, states, actions):
            assert actions.is_contiguous()
            outcomes = super().step(states, actions)
            rewards = torch.tensor([0.5 if state == 7 else 1 for state in outcomes.states.tolist()])
            return outcomes._replace(rewards=rewards)

    rollout = Listed(2).rollout(torch.tensor([1, 1]), torch.tensor([[1, 1, 1], [0, 0, 0]]))
    assert rollout.rewards.tolist() == [1, 0.5, 1, 1, 1, 1]


def test_the_default_refuses_several_steps_with_several_outcomes():
    with pytest.raises(ValueError, match="RandomWorld has several outcomes"):
        RandomWorld(0, outcomes=2).rollout(torch.tensor([0]), torch.tensor([[0, 0]]))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda r: Outcomes(*r[:4]), "must return a Rollout, got Outcomes"),
        (lambda r: r._replace(frames=None), "no frames, and 2 were wanted"),
        (lambda r: r._replace(frames=r.frames[::2]), "6 rows of frames"),
        (lambda r: r._replace(frames=r.frames.float()), "float32 frames"),
        (lambda r: r._replace(rewards=r.rewards.view(3, 4)), r"12 rows of rewards \(one for each step\)"),
        (lambda r: r._replace(rewards=r.rewards * torch.nan), "reward that is NaN"),
        (lambda r: r._replace(terminated=r.terminated[::4]), "12 rows of terminated"),
        (lambda r: r._replace(states=r.states.repeat(4)), "3 rows of states"),
        (lambda r: r._replace(simulated=r.rewards), "3 rows of simulated"),
    ],
)
def test_a_faulty_rollout_is_named(fault, message):
    class Faulty(OwnRollout):
        def rollout(self, *arguments):
            return fault(super().rollout(*arguments))

    world = Faulty(0)
    with pytest.raises((TypeError, ValueError), match=f"Faulty.rollout.*{message}"):
        grow(world, world.roots(1), depth=4, hold=4)
