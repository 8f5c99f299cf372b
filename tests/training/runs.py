"""A run that is small enough to repeat many times, and that uses every source of randomness."""

import csv

import torch

from torchrl_stm.training.cli import main
from torchrl_stm.training.store.checkpoints import load_newest

SMALL = [
    *("--channels", "2", "--hidden-size", "8", "--device", "cpu", "--precision", "float32"),
    *("--num-envs", "2", "--rollout-steps", "8", "--minibatch-size", "8", "--epochs", "1"),
    *("--noop-max", "8", "--max-num-frames-per-episode", "60", "--total-steps", "64"),
    *("--log-every", "16", "--checkpoint-every", "32", "--variance-samples", "2", "--no-progress"),
]
EVENTFUL = [
    *SMALL,
    *("--depth", "3", "--max-width", "16", "--prune", "sample", "--repeat-action-probability", "0.25"),
    *("--learn-beta", "--root-mix", "0.3", "--probability-floor", "0.01", "--anneal"),
]
# Skiing has a reward on every step. The buffer holds three batches.
REPLAYED = [
    *SMALL,
    *("--game", "Skiing", "--depth", "3", "--hold", "2", "--max-width", "9", "--prune", "sample"),
    *("--repeat-action-probability", "0.25", "--replay-size", "40", "--replay-ratio", "4"),
]
# The buffer holds three batches, and a batch ends inside a stretch.
ROLLING = [
    *("--preset", "rolling", "--game", "Skiing", "--hidden-size", "8", "--device", "cpu"),
    *(
        "--depth",
        "9",
        "--hold",
        "3",
        "--max-width",
        "4",
        "--n-steps",
        "4",
        "--repeat-action-probability",
        "0.25",
    ),
    *("--num-envs", "2", "--rollout-steps", "8", "--minibatch-size", "8", "--replay-size", "40"),
    *("--replay-ratio", "2", "--noop-max", "8", "--max-num-frames-per-episode", "100", "--total-steps", "64"),
    *("--log-every", "16", "--checkpoint-every", "32", "--no-progress"),
]


def command(*words):
    main([str(word) for word in words])


def newest(folder):
    return load_newest(folder / "checkpoints")


def read_rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def assert_same(ours, expected):
    """`assert_close` takes no text."""
    if isinstance(expected, dict):
        assert ours.keys() == expected.keys()
        assert_same([ours[key] for key in expected], list(expected.values()))
    elif isinstance(expected, list):
        for pair in zip(ours, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, str):
        assert ours == expected
    else:
        torch.testing.assert_close(ours, expected, rtol=0, atol=0)


def assert_same_run(folder, expected):
    """Equal weights, optimiser and games, and equal tables apart from what depends on clocks and caches."""
    for part in ("step", "weights", "optimizer", "ranks", "games", "recent_scores"):
        assert_same(newest(folder)[part], newest(expected)[part])
    ignored = dict.fromkeys(("seconds", "steps_per_second", "tree_simulator_steps"))
    for table in ("metrics.csv", "games.csv"):
        rows, expected_rows = ([row | ignored for row in read_rows(f / table)] for f in (folder, expected))
        assert rows == expected_rows and rows
