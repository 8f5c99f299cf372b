import pytest
import torch

from tests.tree.worlds import Counting, RandomWorld, assert_same_trees, expander_for, grow
from torchrl_stm import Outcomes, TreeView

PIXELS = torch.zeros(1, 4, 84, 84, dtype=torch.uint8)


class Screens(Counting):
    """Atari's shapes, with a new frame on every edge: the worst case for a tree's size."""

    stack_size = 4
    reward_dtype = torch.float32

    def step(self, states, actions):
        outcomes = super().step(states, actions)
        frames = torch.zeros(len(states), 84 * 84, dtype=torch.uint8)
        frames[:, :8] = outcomes.states.unsqueeze(1).view(torch.uint8)
        return outcomes._replace(frames=frames.view(-1, 84, 84))


@pytest.mark.parametrize("actions", [4, 6, 8, 9, 14, 18])
def test_a_tree_of_width_1024_takes_at_most_13_mb(actions):
    tree = grow(Screens(actions), (torch.ones(1, dtype=torch.int64), PIXELS), depth=8, max_width=1024)
    assert sum(value.nbytes for value in tree.values()) <= 13e6
    view = TreeView(tree)
    assert view.distinct_leaves == 1024 // actions * actions
    spelled = view.observations()[0].flatten(2)[..., :8].contiguous().view(torch.int64).squeeze(2)
    assert torch.equal(spelled[:, 1:] // actions, spelled[:, :-1])


def test_the_frames_fit_when_no_two_parents_share_an_ancestor():
    def first_born(observations):
        return (observations[:, -1, 0, 0] % 4 == 0).float()

    roots = torch.ones(1, dtype=torch.int64), PIXELS
    tree = grow(Screens(4), roots, depth=8, max_width=64, scorer=first_born)
    assert tree["frames"][0, 4:].flatten(1).any(1).all()


@pytest.mark.parametrize(("depth", "outcomes", "smallest"), [(1, 1, 3), (2, 1, 9), (5, 1, 9), (3, 2, 18)])
def test_a_width_too_small_is_refused_with_the_smallest_that_works(depth, outcomes, smallest):
    world = RandomWorld(0, outcomes=outcomes)
    with pytest.raises(ValueError, match=f"smallest width that works is {smallest}\\."):
        grow(world, world.roots(1), depth=depth, max_width=smallest - 1)
    assert TreeView(grow(world, world.roots(1), depth=depth, max_width=smallest)).paths > 0


@pytest.mark.parametrize(
    ("envs", "depth", "width", "message"),
    [
        (1, 8, None, r"need up to [\d,.]+ GB for 1 env.*Set max_width"),
        (1, 400, None, r"need up to 10\^\d+ bytes.*Set max_width"),
        (1, 9, 10**9, "Lower max_width"),
        (10**7, 8, 1024, r"8\.\d MB a stored tree.*number of envs"),
    ],
)
def test_a_tree_that_cannot_fit_is_refused_before_allocating(envs, depth, width, message):
    with pytest.raises(MemoryError, match=message):
        expander_for(Screens(18), PIXELS.expand(envs, -1, -1, -1), depth=depth, max_width=width)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (dict(depth=-1), ValueError, "depth must be at least 0"),
        (dict(depth=2.0), TypeError, "depth must be an integer"),
        (dict(max_width=0), ValueError, "max_width must be at least 1"),
        (dict(gamma=0), ValueError, "gamma must be above 0"),
        (dict(gamma=float("nan")), ValueError, "gamma must be above 0"),
        (dict(gamma=1e-9), ValueError, "Raise gamma or lower depth"),
        (dict(prune="best"), ValueError, "prune must be one of"),
        (dict(scorer="critic"), TypeError, "scorer must be a module"),
        (dict(behaviour=[0.5, 0.5]), ValueError, "3 non-negative probabilities"),
        (dict(behaviour=[1.5, -0.5, 0]), ValueError, "3 non-negative probabilities"),
        (dict(behaviour=[1, 1, 1]), ValueError, "sum to 1"),
        (dict(behaviour="greedy"), TypeError, "behaviour must be a module"),
        (dict(behaviour=lambda seen: torch.zeros(len(seen), 2)), ValueError, r"logits of shape \[N, 3\]"),
        (dict(behaviour=lambda seen: torch.full((len(seen), 3), torch.nan)), ValueError, "behaviour.*NaN"),
        (dict(behaviour=lambda seen: torch.zeros(100, 3)), ValueError, "behaviour must return.*one row"),
        (dict(scorer=lambda seen: torch.zeros(len(seen), 2)), ValueError, r"scorer must return shape \[N\]"),
        (dict(scorer=lambda seen: torch.zeros(())), ValueError, "scorer must return.*one row"),
        (dict(scorer=lambda seen: (seen, seen)), ValueError, "scorer must return.*got tuple"),
        (dict(scorer=lambda seen: seen * torch.nan), ValueError, "scorer returned NaN"),
        (dict(scorer=lambda seen: seen * torch.inf), ValueError, "scorer returned NaN or an infinite"),
    ],
)
@pytest.mark.parametrize("with_tensors", [False, True])
def test_bad_options_are_named(options, error, message, with_tensors, as_on_a_gpu):
    if with_tensors:
        as_on_a_gpu()
    world = Counting(3)
    with pytest.raises(error, match=message):
        grow(world, world.roots(2), **{"depth": 4, "max_width": 12, **options})


class Faulty(Counting):
    def __init__(self, fault):
        super().__init__(3)
        self.fault = fault

    def step(self, states, actions):
        return self.fault(super().step(states, actions))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda o: o._replace(rewards=o.rewards[1:]), "must return 3 rows of rewards"),
        (lambda o: o._replace(rewards=o.rewards / 0), "reward that is NaN"),
        (lambda o: o._replace(rewards=o.rewards.repeat(2, 1).T), "one number a row in rewards"),
        (lambda o: o._replace(frames=o.frames.float()), "float32 frames"),
        (lambda o: o._replace(frames=o.frames.repeat(2, 1).T), r"frames of shape \[2\]"),
        (lambda o: o._replace(states=o.states.float()), "states that differ from"),
        (lambda o: o._replace(probabilities=o.rewards + 0.5), "do not sum to 1"),
        (tuple, "must return Outcomes"),
    ],
)
@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("with_tensors", [False, True])
def test_a_faulty_model_is_named_and_leaves_nothing_behind(fault, message, depth, with_tensors, as_on_a_gpu):
    if with_tensors:
        as_on_a_gpu()
    world = Faulty(fault)
    roots = world.roots(1)
    expander = expander_for(world, roots[1], depth=depth)
    with pytest.raises((ValueError, TypeError), match=f"Faulty.step.*{message}"):
        expander.expand(*roots)
    world.fault = Outcomes._make
    assert_same_trees(expander.expand(*roots), grow(Counting(3), roots, depth=depth))
