"""Compares trees with what their env then really does."""

import torch
from tensordict import TensorDict
from torchrl.envs import Compose, TransformedEnv

from torchrl_stm import TreeExpansionTransform, TreeView

GAMMA = 0.5


def with_tree(env, *transforms, depth=1, **options):
    tree = TreeExpansionTransform(depth, **{"gamma": GAMMA, "max_width": None, **options})
    return TransformedEnv(env, Compose(*transforms, tree), auto_unwrap=False)


def play(env, steps, seed=0):
    """A rollout through resets, with actions that depend on `seed` alone."""
    env.set_seed(seed)
    torch.manual_seed(seed)
    return go_on(env, env.reset(), steps, seed)[0]


def go_on(env, data, steps, seed=0):
    """Returns `steps` more steps from `data`, and the env's output after them."""
    generator, spec, taken = torch.Generator().manual_seed(seed), env.full_action_spec[env.action_key], []
    for _ in range(steps):
        action = torch.randint(spec.n, data.batch_size, generator=generator)
        if len(spec.shape) > len(env.batch_size):
            action = torch.nn.functional.one_hot(action, spec.n)
        step, data = env.step_and_maybe_reset(data.clone().set(env.action_key, action.to(spec.dtype)))
        taken.append(step.clone())
    return TensorDict.stack(taken, -1), data


def assert_leaves_come_true(
    rollout, key, *, ends="terminated", reward="reward", action="action", tree="tree", atol=1e-5, certain=True
):
    """Each real continuation is a leaf of its first action, with its reward. Returns how many ended.

    If `certain`, a depth-1 tree has no other leaf for that action.
    """
    compared = ended = 0
    for row in rollout.reshape(-1, rollout.shape[-1]):
        after, actions = row["next"], row[action]
        actions = actions.int().argmax(-1) if actions.ndim > 1 else actions
        for start in range(len(row)):
            view = TreeView(row[start][tree])
            total, last = 0.0, None
            for step in range(start, min(start + view.depth, len(row))):
                total += GAMMA ** (step - start) * float(after[reward][step])
                if after[ends][step] or step == start + view.depth - 1:
                    last = step
                if after[ends][step] or after["done"][step]:
                    break
            if last is None:
                continue
            reachable = view.probabilities[:, actions[start]] > 0
            matches = reachable & ((view.rewards - total).abs() < 1e-4)
            matches &= view.terminated == bool(after[ends][last])
            if not after[ends][last]:
                leaves, real = view.observations(), after[key][last]
                assert (leaves.shape[1:], leaves.dtype) == (real.shape, real.dtype)
                errors = (leaves.double() - real.double()).abs().reshape(len(leaves), -1)
                matches &= errors.amax(1) <= atol
            assert matches.any(), f"step {start} led to no leaf of its tree"
            assert not (certain and view.depth == 1) or reachable.sum() == 1
            compared += 1
            ended += bool(after[ends][last])
    assert compared >= rollout.numel() // 2
    return ended


def assert_same_trees(first, second):
    """In all that a reader sees, apart from the count of simulator steps."""
    first, second = TreeView(first), TreeView(second)
    for name in ("probabilities", "rewards", "terminated", "paths"):
        torch.testing.assert_close(getattr(first, name), getattr(second, name))
    torch.testing.assert_close(first.observations(), second.observations())


def trees_differ(first, second):
    try:
        assert_same_trees(first, second)
    except AssertionError:
        return True
    return False
