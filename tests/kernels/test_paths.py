"""The walks over a rolling tree, against a list of every path."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchrl_stm.kernels.paths import ascend, descend

LEVELS, WIDTH, ACTIONS = 5, 4, 3


def every_path(parents, twins, weights, size):
    paths = [[(0, 0)]]
    for level in range(1, size + 1):
        paths = [
            [*path, (edge, twins[level, edge])]
            for path in paths
            for edge in range(WIDTH)
            if weights[level, edge] > 0 and parents[level, edge] == path[-1][1]
        ]
    return paths


@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
@settings(max_examples=40, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
def test_walks_agree_with_every_path(convert, seed):
    random, shape = np.random.default_rng(seed), (3, LEVELS, WIDTH)
    parents, twins = random.integers(WIDTH, size=shape) // 2 * 2, random.integers(WIDTH, size=shape)
    weights, gains = random.random(shape) * (random.random(shape) < 0.9), random.random(shape)
    weights[:, 0] = np.arange(WIDTH) == 0
    labels, sizes = random.integers(ACTIONS, size=(3, WIDTH)), random.integers(1, LEVELS, size=3)
    first = labels[..., None] == np.arange(ACTIONS)
    descent = descend(*map(convert, (parents, twins, weights, gains, first, sizes)))
    leaves = convert(np.asarray(descent.paths).argmax(1))
    routes = np.asarray(ascend(convert(parents), descent.entries, leaves, descent.sizes))
    for env, size in enumerate(descent.sizes.tolist()):
        assert size == sizes[env] or not every_path(parents[env], twins[env], weights[env], size + 1)
        if not size:
            continue
        chances, counts, totals = np.zeros((WIDTH, ACTIONS)), np.zeros(WIDTH), {}
        for path in every_path(parents[env], twins[env], weights[env], size):
            edges, nodes = zip(*path, strict=True)
            taken = env, np.arange(1, size + 1), list(edges[1:])
            chances[nodes[-1], labels[env, edges[1]]] += weights[taken].prod()
            counts[nodes[-1]] += 1
            totals.setdefault(nodes, []).append(gains[taken].sum())
        assert np.allclose(descent.probabilities[env], chances / chances.sum(0).clip(1e-300))
        assert np.array_equal(descent.paths[env], counts)
        assert np.array_equal(descent.entries[env, size] >= 0, counts > 0)
        total = float(descent.totals[env, size, leaves[env]])
        assert np.isclose(totals[tuple(routes[env, : size + 1])], total).any()
