import doctest

import pytest
import torch
from torch.testing import assert_close

from tests.tree.worlds import Net, RandomWorld, grow, with_tree
from torchrl_stm import TreeView
from torchrl_stm.tree import view as view_module

WORLD = RandomWorld(0, states=20, outcomes=2, death=0.2)


def test_the_docstring_example():
    results = doctest.testmod(view_module)
    assert results.attempted and not results.failed


def test_leaves_are_the_paths_grouped_by_observation_and_reward():
    roots = WORLD.roots(3)
    view = TreeView(grow(WORLD, roots, depth=3, gamma=0.5))
    assert view.depth == 3 and view.gamma.tolist() == [0.5] * 3
    assert torch.equal(view.root_observation(), roots[1])
    for env, root in enumerate(zip(*roots, strict=True)):
        expected = {}
        for path in WORLD.paths(*root, 3, 0.5):
            key = path.reward, None if path.observation is None else bytes(path.observation)
            expected.setdefault(key, torch.zeros(3).double())[path.first_action] += path.probability
        assert view.mask[env].sum() == len(expected)
        for leaf in range(len(expected)):
            seen = None if view.terminated[env, leaf] else bytes(view.observations()[env, leaf])
            assert_close(view.probabilities[env, leaf], expected.pop((view.rewards[env, leaf].item(), seen)))
    assert not view.mask.all() and view.terminated.any()
    assert not view.observations()[view.terminated | ~view.mask].any()


@pytest.mark.parametrize("index", [(1, 2), (0,), (slice(None), 1), (slice(None), slice(None, None, 2))])
def test_any_part_of_a_batch_reads_the_same(index):
    trees = grow(WORLD, WORLD.roots(6), depth=3).reshape(2, 3)
    network = Net(WORLD, 3)
    whole, part = TreeView(trees), TreeView(trees[index])
    leaves = part.mask.shape[-1]
    assert_close(part.evaluate(network), whole.evaluate(network)[index][..., :leaves, :])
    assert torch.equal(part.root_observation(), whole.root_observation()[index])


def test_a_lazy_stack_reads_the_same():
    trees = grow(WORLD, WORLD.roots(3), depth=2)
    lazy = trees.lazy_stack(list(trees.unbind(0)))
    assert torch.equal(TreeView(lazy).observations(), TreeView(trees).observations())


def test_what_is_not_one_kind_of_tree_is_refused():
    trees = [grow(RandomWorld(0), RandomWorld(0).roots(1), depth=depth, max_width=9) for depth in (3, 4)]
    with pytest.raises(TypeError, match=r'td\["tree"\]'):
        TreeView(with_tree(trees[0]))
    with pytest.raises(ValueError, match=r"one depth, got \[3, 4\]"):
        TreeView(torch.cat(trees)).observations()
    with pytest.raises(ValueError, match="no trees"):
        TreeView(trees[0][:0]).observations()
